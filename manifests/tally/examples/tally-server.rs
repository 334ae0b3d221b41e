use troupe_actors::{Call, Node, Receiver, Result, Sender};
use troupe_tally::{Number, Tally, tally_service};

struct Adder;

impl Tally for Adder {
    async fn add(&self, mut numbers: Receiver<Number>, mut totals: Sender<Number>, _: Call) -> Result<()> {
        let mut total = 0.0;
        while let Some(number) = numbers.next().await? {
            total += number.value;
            totals.send(Number { value: total }).await?;
        }
        Ok(())
    }
}

#[tokio::main]
async fn main() -> Result<()> {
    // An open stream takes up one handler.
    let node = Node::builder("acme:Tally:1").serve(tally_service(|| Adder)).concurrency(64);
    node.allow("*:*:*").start().await?.run().await
}
