//! Unmodified actr against `troupe serve` and Troupe's actors. `interop/run` runs these.

mod credentials;
mod links;
#[expect(dead_code, reason = "some of it is for the peers alone")]
#[path = "../peers/orders.rs"]
mod orders;
mod packages;
mod peer;
mod stage;
mod traffic;

fn check_name() -> String {
    std::thread::current().name().unwrap().replace("::", "-")
}

macro_rules! passed {
    ($($what:tt)*) => {
        println!("ok  {}: {}", $crate::check_name(), format_args!($($what)*))
    };
}
use passed;
