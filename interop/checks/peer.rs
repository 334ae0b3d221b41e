//! The checks' end of the orders.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::mpsc::{Receiver, sync_channel};

use crate::orders::{Event, Failure, Lane, Order, Report};
use crate::stage::{PATIENCE, Process, eventually};

/// More than a check ever leaves unread.
const QUEUED_REPORTS: usize = 1024;

pub(crate) struct Peer {
    pub(crate) name: &'static str,
    /// The id that it started with.
    pub(crate) id: String,
    process: Process,
    reports: Receiver<Report>,
    events: VecDeque<Event>,
    log: PathBuf,
}

impl Peer {
    pub(crate) fn start(name: &'static str, command: &mut Command, log: PathBuf) -> Result<Self, String> {
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(File::create(&log).unwrap());
        let mut process = Process(command.spawn().unwrap());
        let lines = BufReader::new(process.0.stdout.take().unwrap()).lines().map_while(Result::ok);
        let (sender, reports) = sync_channel(QUEUED_REPORTS);
        std::thread::spawn(move || {
            lines.map_while(|line| serde_json::from_str(&line).ok()).all(|report| sender.send(report).is_ok())
        });
        let mut peer = Self { name, id: String::new(), process, reports, events: VecDeque::new(), log };
        peer.outcome().map_err(|failure| failure.message)?;
        peer.id = peer.order(Order::Id).unwrap();
        Ok(peer)
    }

    pub(crate) fn order(&mut self, order: Order) -> Result<String, Failure> {
        self.begin(order);
        self.outcome()
    }

    pub(crate) fn begin(&mut self, order: Order) {
        let line = serde_json::to_string(&order).unwrap();
        writeln!(self.process.0.stdin.as_ref().unwrap(), "{line}").unwrap();
    }

    pub(crate) fn call(&mut self, to: &str, lane: Lane, route: &str, payload: &str) -> Result<String, Failure> {
        self.order(Order::Call { to: to.into(), lane, route: route.into(), payload: payload.into() })
    }

    /// Asks the server for an instance of `other`'s type.
    pub(crate) fn find(&mut self, other: &Self) -> Option<String> {
        self.order(Order::Find { actr_type: other.id.split_once('/').unwrap().1.into() }).ok()
    }

    #[track_caller]
    pub(crate) fn finds(&mut self, other: &Self) {
        eventually(&format!("{} finds {}", self.name, other.id), || self.find(other).filter(|id| *id == other.id));
    }

    pub(crate) fn event(&mut self) -> Event {
        self.events.pop_front().unwrap_or_else(|| match self.report() {
            Report::Event(event) => event,
            Report::Outcome(outcome) => panic!("{} gave an outcome without an order: {outcome:?}", self.name),
        })
    }

    /// How often its log says `words`.
    pub(crate) fn logged(&self, words: &str) -> usize {
        fs::read_to_string(&self.log).unwrap().matches(words).count()
    }

    /// Has it shut down in good order.
    pub(crate) fn stop(mut self) {
        drop(self.process.0.stdin.take());
        assert!(eventually("the peer has stopped", || self.process.0.try_wait().unwrap()).success());
    }

    pub(crate) fn outcome(&mut self) -> Result<String, Failure> {
        loop {
            match self.report() {
                Report::Outcome(outcome) => return outcome,
                Report::Event(event) => self.events.push_back(event),
            }
        }
    }

    fn report(&self) -> Report {
        self.reports.recv_timeout(PATIENCE).unwrap_or_else(|error| panic!("{error}; see {}", self.log.display()))
    }
}
