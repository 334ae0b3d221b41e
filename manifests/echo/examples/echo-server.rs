use troupe_actors::{Call, Node, Result, Sender};
use troupe_echo::{Echo, Text, echo_service};

struct Parrot;

impl Echo for Parrot {
    async fn say(&self, request: Text, _: Call) -> Result<Text> {
        Ok(request)
    }

    async fn split(&self, request: Text, mut words: Sender<Text>, _: Call) -> Result<()> {
        for word in request.text.split_whitespace() {
            words.send(Text { text: word.into() }).await?;
        }
        Ok(())
    }
}

#[tokio::main]
async fn main() -> Result<()> {
    let node = Node::builder("acme:Echo:1").serve(echo_service(|| Parrot)).allow("*:*:*").start().await?;
    node.run().await
}
