//! The actix actor that owns the services' state, starts their handlers in order, and restarts after a panic.

use std::any::Any;
use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use actix::{Actor, AsyncContext, Context, Handler, Message};
use troupe_uplink::Backoff;

use super::delivery::{Delivery, Outcome};
use super::mailbox::Gauges;
use crate::{Error, Lane};

const FIRST_RESTART: Duration = Duration::from_millis(50);
const LONGEST_RESTART: Duration = Duration::from_secs(5);

type Maker = Box<dyn Fn() -> Rc<dyn Any> + Send>;

pub(super) struct Host {
    makers: Vec<Maker>,
    /// One for each service; `None` between a panic and the restart.
    states: Option<Vec<Rc<dyn Any>>>,
    /// Counts restarts, so that a handler on a discarded state cannot cause another.
    generation: u64,
    backoff: Backoff,
    urgent: VecDeque<Delivery>,
    ordinary: VecDeque<Delivery>,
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
            urgent: VecDeque::new(),
            ordinary: VecDeque::new(),
            concurrency,
            gauges,
        })
    }

    fn start_handlers(&mut self, context: &mut Context<Self>) {
        while let Some(states) = self.states.as_ref().filter(|_| self.gauges.running.load(Relaxed) < self.concurrency)
            && let Some(delivery) = self.urgent.pop_front().or_else(|| self.ordinary.pop_front())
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
        self.gauges.restarting.store(true, Relaxed);
        let delay = self.backoff.next_delay();
        tracing::warn!(?delay, "the actor panicked, and will restart");
        context.run_later(delay, Self::restart);
    }

    fn restart(&mut self, context: &mut Context<Self>) {
        self.states = make_all(&self.makers);
        if self.states.is_some() {
            self.gauges.restarting.store(false, Relaxed);
            return self.start_handlers(context);
        }
        for delivery in self.urgent.drain(..).chain(self.ordinary.drain(..)) {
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
        let queue = if matches!(delivery.lane, Lane::RpcSignal) { &mut self.urgent } else { &mut self.ordinary };
        queue.push_back(delivery);
        self.start_handlers(context);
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
