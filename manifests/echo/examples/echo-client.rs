use troupe_actors::{Node, Result};
use troupe_echo::{EchoClient, Text};

#[tokio::main]
async fn main() -> Result<()> {
    let node = Node::client().await?;
    let echo = EchoClient::new(node.target("acme:Echo:1")?);

    let reply = echo.say(Text { text: "hello from here".into() }).await?;
    let mut words = echo.split(reply).await?;
    while let Some(word) = words.next().await? {
        println!("{}", word.text);
    }
    node.shutdown().await;
    Ok(())
}
