use troupe_actors::{Node, Result};
use troupe_tally::{Number, TallyClient};

#[tokio::main]
async fn main() -> Result<()> {
    let node = Node::client().await?;
    let (mut numbers, mut totals) = TallyClient::new(node.target("acme:Tally:1")?).add().await?;

    for value in [1.0, 2.0, 3.0] {
        numbers.send(Number { value }).await?;
    }
    numbers.finish();
    while let Some(total) = totals.next().await? {
        println!("{}", total.value);
    }
    node.shutdown().await;
    Ok(())
}
