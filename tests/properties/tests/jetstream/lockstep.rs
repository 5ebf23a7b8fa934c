//! Runs a session on a server and on the model, and compares every reply.

use std::time::Duration;

use nats_core::testing::TestServer;
use proptest::test_runner::{TestCaseError, TestCaseResult};

use crate::client::Client;
use crate::model::timeline::{Stop, Timeline};
use crate::reply::Reply;
use crate::request::{BucketRequest, Request, RequestId, StreamRequest};
use crate::session::{Action, PauseEnd, Session, Setup, Step};

/// The time before each action.
const TICK: Duration = Duration::from_millis(1);

/// What the sessions have exercised.
#[derive(Debug, Default)]
pub(crate) struct Totals {
    pub(crate) sessions: u64,
    /// The requests of the sessions' actions, without those that inspect the server.
    pub(crate) operations: u64,
    pub(crate) deliveries: u64,
    pub(crate) redeliveries: u64,
    pub(crate) restarts: u64,
    pub(crate) crashes: u64,
    /// The crashes that left a request without its reply.
    pub(crate) crashes_in_flight: u64,
}

struct Lockstep<'a> {
    server: TestServer,
    client: Client,
    /// After a crash the model allows several states. Each reply rules out those that disagree.
    timelines: Vec<Timeline>,
    /// Every reply so far, for the report of a failure.
    replies: Vec<(RequestId, Reply)>,
    setup: &'a Setup,
    totals: &'a mut Totals,
}

pub(crate) fn run(session: &Session, totals: &mut Totals) -> TestCaseResult {
    totals.sessions += 1;
    let mut lockstep = Lockstep {
        server: TestServer::with_seed("jetstream: enabled".parse()?, session.seed)?,
        client: Client::default(),
        timelines: vec![Timeline::new()],
        replies: Vec::new(),
        setup: &session.setup,
        totals,
    };
    lockstep.connect()?;
    for step in &session.steps {
        lockstep.run_step(step)?;
        lockstep.inspect()?;
    }
    lockstep.ask(Request::Stream(StreamRequest::Read("s.>")))?;
    lockstep.ask(Request::Bucket(BucketRequest::History(">")))
}

impl Lockstep<'_> {
    fn run_step(&mut self, step: &Step) -> TestCaseResult {
        match *step {
            Step::Act(ref action) => self.act(action),
            Step::Wait(span) => self.advance(span),
            Step::Restart(downtime) => {
                self.totals.restarts += 1;
                self.server.shutdown();
                return self.start_after(Stop::Shutdown, downtime);
            }
            Step::Crash(downtime) => return self.crash(Duration::ZERO, downtime),
            Step::InFlight { ref writes, ref last, end } => {
                return self.run_in_flight(writes.iter().chain(last), end);
            }
        }
        self.expect_all_replies()
    }

    fn run_in_flight<'a>(
        &mut self,
        actions: impl Iterator<Item = &'a Action>,
        end: PauseEnd,
    ) -> TestCaseResult {
        // A delivery may wait for a read from disk, and so take effect after a later request.
        self.client.cancel_pulls(&mut self.server);
        self.timelines.iter_mut().for_each(Timeline::cancel_pulls);
        self.server.pause_disk();
        let paused = self.server.now();
        for action in actions {
            self.act(action);
            self.expect_some_replies()?;
        }
        match end {
            PauseEnd::Resume => {
                self.server.resume_disk();
                return self.expect_all_replies();
            }
            PauseEnd::Crash => {}
            PauseEnd::CrashAfter(disk_steps) => {
                self.server.disk().fail(disk_steps, u64::MAX);
                self.server.resume_disk();
                self.take_last_confirmations();
            }
        }
        self.totals.crashes_in_flight += u64::from(!self.timelines[0].owed().is_empty());
        self.crash(self.server.now() - paused, Duration::ZERO)
    }

    fn crash(&mut self, disk_paused_for: Duration, downtime: Duration) -> TestCaseResult {
        self.totals.crashes += 1;
        self.server.crash();
        self.start_after(Stop::Crash { disk_paused_for }, downtime)
    }

    fn start_after(&mut self, stop: Stop, downtime: Duration) -> TestCaseResult {
        self.timelines = Timeline::after(&self.timelines, stop);

        self.advance(downtime);
        self.server.restart();
        self.connect()
    }

    fn connect(&mut self) -> TestCaseResult {
        self.client.connect(&mut self.server);
        self.inspect()?;
        self.ask(Request::Bucket(BucketRequest::History(">")))?;
        self.ask(Request::Bucket(BucketRequest::Create(self.setup.bucket)))?;
        self.setup.stream_requests().into_iter().try_for_each(|request| self.ask(request))
    }

    fn inspect(&mut self) -> TestCaseResult {
        self.ask(Request::Stream(StreamRequest::Info))?;
        self.ask(Request::Stream(StreamRequest::ListConsumers))
    }

    fn act(&mut self, action: &Action) {
        self.advance(TICK);
        for request in self.client.requests_for(action, self.setup) {
            self.totals.operations += 1;
            self.send(request);
        }
    }

    fn ask(&mut self, request: Request) -> TestCaseResult {
        self.send(request);
        self.expect_all_replies()
    }

    fn send(&mut self, request: Request) {
        let id = self.client.send(&mut self.server, request);
        let request = &self.client.requests[id];
        self.timelines.iter_mut().for_each(|timeline| timeline.handle(id, request));
    }

    fn advance(&mut self, span: Duration) {
        self.server.advance(span);
        self.timelines.iter_mut().for_each(|timeline| timeline.advance(span));
    }

    fn expect_some_replies(&mut self) -> TestCaseResult {
        for (id, reply) in self.client.receive(&mut self.server) {
            if let Reply::Delivery(delivery) = &reply {
                self.totals.deliveries += 1;
                self.totals.redeliveries += u64::from(delivery.count > 1);
            }
            self.replies.push((id, reply.clone()));
            let request = self.client.requests[id].clone();
            self.keep_timelines(|timeline| timeline.receive(id, &request, &reply))?;
        }
        Ok(())
    }

    fn expect_all_replies(&mut self) -> TestCaseResult {
        self.expect_some_replies()?;
        self.keep_timelines(|timeline| timeline.owed().is_empty())
    }

    /// Takes the replies that the server sent before its disk stopped working. From the first reply
    /// that differs from the model's, they tell of a failing disk, which a power cut would hide.
    fn take_last_confirmations(&mut self) {
        let replies = self.client.receive(&mut self.server);
        for timeline in &mut self.timelines {
            for (id, reply) in &replies {
                if !timeline.receive(*id, &self.client.requests[*id], reply) {
                    break;
                }
            }
        }
        self.replies.extend(replies);
    }

    /// Drops the timelines that do not agree with the server, and fails if none is left.
    fn keep_timelines(&mut self, mut agrees: impl FnMut(&mut Timeline) -> bool) -> TestCaseResult {
        let dropped: Vec<_> = self.timelines.extract_if(.., |timeline| !agrees(timeline)).collect();
        if !self.timelines.is_empty() {
            return Ok(());
        }
        let mut report = String::from("the server disagrees with the model\n");
        for (id, request) in self.client.requests.iter().enumerate() {
            let replies: Vec<_> =
                self.replies.iter().filter(|it| it.0 == id).map(|it| &it.1).collect();
            report += &format!("{id}: {request:?}\n    -> {replies:?}\n");
        }
        for timeline in dropped {
            report += &format!("the model allows {:?}\n", timeline.owed());
        }
        Err(TestCaseError::fail(report))
    }
}
