//! The actix actor that owns the services' state, starts their handlers in order, and restarts after a panic.

use std::any::Any;
use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use actix::{Actor, AsyncContext, Context, Handler, Message};
use tokio_util::task::AbortOnDropHandle;
use troupe_uplink::Backoff;

use super::delivery::{Delivery, Outcome};
use super::mailbox::Gauges;
use crate::{Error, Lane, Lifecycle};

const FIRST_RESTART: Duration = Duration::from_millis(50);
const LONGEST_RESTART: Duration = Duration::from_secs(5);

type Maker = Box<dyn Fn() -> Rc<dyn Any> + Send>;

/// A place in the queue: the signal lane first, and then by arrival.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Turn {
    ordinary: bool,
    arrival: u64,
}

pub(super) struct Host {
    makers: Vec<Maker>,
    /// One for each service; `None` between a panic and the restart.
    states: Option<Vec<Rc<dyn Any>>>,
    /// Counts restarts, so that a handler on a discarded state cannot cause another.
    generation: u64,
    backoff: Backoff,
    /// Each with the task that takes it out again if its caller gives up.
    waiting: BTreeMap<Turn, (Delivery, Option<AbortOnDropHandle<()>>)>,
    arrivals: u64,
    concurrency: usize,
    gauges: Arc<Gauges>,
}

impl Host {
    /// `None` if making a service panics.
    pub(super) fn new(makers: Vec<Maker>, concurrency: usize, gauges: Arc<Gauges>) -> Option<Self> {
        Some(Self {
            states: Some(make_all(&makers)?),
            makers,
            generation: 0,
            backoff: Backoff::new(FIRST_RESTART, LONGEST_RESTART),
            waiting: BTreeMap::new(),
            arrivals: 0,
            concurrency,
            gauges,
        })
    }

    fn start_handlers(&mut self, context: &mut Context<Self>) {
        while let Some(states) = self.states.as_ref().filter(|_| self.gauges.running.load(Relaxed) < self.concurrency)
            && let Some((_, (delivery, _))) = self.waiting.pop_first()
        {
            self.gauges.running.fetch_add(1, Relaxed);
            let (host, generation) = (context.address(), self.generation);
            let state = states[delivery.route.service].clone();
            actix::spawn(delivery.run(state, move |outcome| host.do_send(Returned { generation, outcome })));
        }
        self.gauges.changed.notify_one();
    }

    fn restart_later(&mut self, context: &mut Context<Self>) {
        let discarded = self.states.take();
        let _ = catch_unwind(AssertUnwindSafe(|| drop(discarded)));
        self.generation += 1;
        self.gauges.enter(Lifecycle::Crashing);
        let delay = self.backoff.next_delay();
        tracing::warn!(?delay, "the actor panicked, and will restart");
        context.run_later(delay, Self::restart);
    }

    fn restart(&mut self, context: &mut Context<Self>) {
        self.gauges.enter(Lifecycle::Constructing);
        self.states = make_all(&self.makers);
        if self.states.is_some() {
            self.gauges.enter(Lifecycle::Running);
            return self.start_handlers(context);
        }
        for (delivery, _) in std::mem::take(&mut self.waiting).into_values() {
            delivery.refuse(Error::unavailable("the actor has crashed, and could not restart yet"));
        }
        self.restart_later(context);
    }
}

fn make_all(makers: &[Maker]) -> Option<Vec<Rc<dyn Any>>> {
    catch_unwind(AssertUnwindSafe(|| makers.iter().map(|make| make()).collect())).ok()
}

impl Actor for Host {
    type Context = Context<Self>;
}

impl Message for Delivery {
    type Result = ();
}

impl Handler<Delivery> for Host {
    type Result = ();

    fn handle(&mut self, delivery: Delivery, context: &mut Context<Self>) {
        self.arrivals += 1;
        let turn = Turn { ordinary: !matches!(delivery.lane, Lane::RpcSignal), arrival: self.arrivals };
        self.waiting.insert(turn, (delivery, None));
        self.start_handlers(context);
        if let Some((delivery, watcher)) = self.waiting.get_mut(&turn) {
            let (call, host) = (delivery.input.call.clone(), context.address());
            *watcher = Some(AbortOnDropHandle::new(actix::spawn(async move {
                call.given_up().await;
                host.do_send(GivenUp(turn));
            })));
        }
    }
}

struct GivenUp(Turn);

impl Message for GivenUp {
    type Result = ();
}

impl Handler<GivenUp> for Host {
    type Result = ();

    fn handle(&mut self, GivenUp(turn): GivenUp, _: &mut Context<Self>) {
        if let Some((delivery, _)) = self.waiting.remove(&turn) {
            delivery.skip();
            self.gauges.changed.notify_one();
        }
    }
}

struct Returned {
    generation: u64,
    outcome: Outcome,
}

impl Message for Returned {
    type Result = ();
}

impl Handler<Returned> for Host {
    type Result = ();

    fn handle(&mut self, Returned { generation, outcome }: Returned, context: &mut Context<Self>) {
        self.gauges.running.fetch_sub(1, Relaxed);
        match outcome {
            Outcome::Panicked if generation == self.generation => self.restart_later(context),
            Outcome::Returned if generation == self.generation => self.backoff.reset(),
            _ => {}
        }
        self.start_handlers(context);
    }
}
