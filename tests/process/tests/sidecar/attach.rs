//! `Attach` as the author of a new SDK meets it: by hand, and with mistakes. The conformance suite has the SDKs.

use std::collections::VecDeque;

use bytes::Bytes;
use frappe_api::v1::{step::Step, subscribe_response::Event, *};
use frappe_process_tests::{Member, Setup, noise, until, within};
use futures::channel::mpsc;
use tonic::Streaming;

use crate::metrics::metric;

/// An app that carries out nothing but what a test has it do.
struct Attached {
    requests: mpsc::UnboundedSender<AttachRequest>,
    responses: Streaming<AttachResponse>,
    steps: VecDeque<Step>,
    committed: Option<Cursor>,
    deadline_micros: u64,
}

impl Attached {
    async fn new(member: &Member, first: AttachRequest) -> Self {
        let (requests, outgoing) = mpsc::unbounded();
        requests.unbounded_send(first).unwrap();
        let responses = member.app().log().attach(outgoing).await.unwrap().into_inner();
        Self { requests, responses, steps: VecDeque::new(), committed: None, deadline_micros: 0 }
    }

    fn send(&self, request: AttachRequest) {
        // If the stream has ended, the next response says why.
        let _ = self.requests.unbounded_send(request);
    }

    /// Answers reports, and skips steps until one is wanted.
    async fn until(&mut self, is_wanted: impl Fn(&Step) -> bool) -> Result<Step, Failure> {
        loop {
            let Some(step) = self.steps.pop_front() else {
                let response = within("a step", self.responses.message()).await?.expect("the stream goes on");
                self.steps.extend(response.steps.into_iter().filter_map(|step| step.step));
                continue;
            };
            match &step {
                Step::Apply(Apply { cursor: Some(first), commands, .. }) => {
                    self.committed =
                        Some(Cursor { position: first.position + commands.len() as u64 - 1, ..*first });
                }
                Step::Tick(tick) => (self.committed, self.deadline_micros) = (tick.cursor, 0),
                Step::Commit(commit) => self.committed = commit.cursor,
                Step::Report(report) => {
                    let Self { committed, deadline_micros, .. } = *self;
                    let progress =
                        Progress { report: report.id, committed, deadline_micros, ..Default::default() };
                    self.send(AttachRequest { progress: Some(progress), ..Default::default() });
                }
                _ => {}
            }
            if is_wanted(&step) {
                return Ok(step);
            }
        }
    }

    async fn failure(mut self) -> Failure {
        self.until(|_| false).await.unwrap_err()
    }
}

fn hello(seed: u64) -> Hello {
    Hello { client: noise(seed, 16), ..Default::default() }
}

fn first(hello: Hello) -> AttachRequest {
    AttachRequest { hello: Some(hello), follow: Some(Follow::default()), ..Default::default() }
}

fn proposing(number: u64, command: impl Into<Bytes>) -> AttachRequest {
    let proposal = Proposal { number, command: command.into(), speculative: false };
    AttachRequest { proposals: vec![proposal], ..Default::default() }
}

fn claiming(count: u64, name: &str, duration_millis: u32) -> AttachRequest {
    let claims = (1..=count).map(|id| Claim { id, name: name.into(), duration_millis });
    AttachRequest { claims: claims.collect(), ..Default::default() }
}

#[tokio::test]
async fn each_mistake_ends_the_stream_with_its_reason_and_commits_nothing() {
    use Reason::{BadCursor, InvalidRequest, TooLarge};

    let mut group = Setup::voters(1).start().await;
    let end = group[0].app().propose("before").await;
    let following =
        |applied, committed| AttachRequest { follow: Some(Follow { applied, committed }), ..first(hello(0)) };
    let beyond = Some(Cursor { position: 99, ..end });
    let bad_beginnings = [
        (AttachRequest::default(), InvalidRequest, "hello and follow"),
        (AttachRequest { follow: None, ..first(hello(0)) }, InvalidRequest, "hello and follow"),
        (first(Hello::default()), InvalidRequest, "8 to 64"),
        (first(Hello { memo: "made up".into(), ..hello(0) }), InvalidRequest, "memo"),
        (first(Hello { sent_through: u64::MAX, ..hello(0) }), InvalidRequest, "sent_through"),
        (following(Some(end), None), InvalidRequest, "committed must equal applied"),
        (following(beyond, beyond), BadCursor, "99"),
    ];
    for (request, reason, words) in bad_beginnings {
        let failure = Attached::new(&group[0], request).await.failure().await;
        assert!(failure.reason() == reason && failure.message.contains(words), "{words}: {failure}");
    }

    let bad_sequels = [
        (first(hello(0)), InvalidRequest, "only the first message"),
        (AttachRequest { hello: None, ..first(hello(0)) }, InvalidRequest, "send follow only"),
        (proposing(0, "zero"), InvalidRequest, "count from 1"),
        (proposing(2, "gap"), InvalidRequest, "no gap"),
        (proposing(1, noise(0, (2 << 20) + 1)), TooLarge, "command"),
        (claiming(1, "", 1000), InvalidRequest, "1 to 128 bytes"),
        (claiming(1, "cron", 999), InvalidRequest, "a second to an hour"),
        (claiming(257, "cron", 1000), InvalidRequest, "256 claims"),
        (
            AttachRequest { releases: vec![1; 1 << 20], ..Default::default() },
            TooLarge,
            "more proposals or claims",
        ),
    ];
    for (request, reason, words) in bad_sequels {
        let app = Attached::new(&group[0], first(hello(0))).await;
        app.send(request);
        let failure = app.failure().await;
        assert!(failure.reason() == reason && failure.message.contains(words), "{words}: {failure}");
    }
    assert_eq!(group.history().await, ["before"]);
    group.assert_sound().await;
}

/// Each app sends its commands before it has confirmed a session, and together they exceed the budget for commands.
#[tokio::test]
async fn apps_that_fill_the_memory_before_they_have_sessions_all_commit_and_give_it_back() {
    const APPS: u64 = 6;
    const COMMANDS: u64 = 8;
    let mut group = Setup::voters(1).memory_cap(256 << 20).patient().start().await;
    let commit_all = async |seed| {
        let mut app = Attached::new(&group[0], first(Hello { timeout_millis: 600_000, ..hello(seed) })).await;
        (1..=COMMANDS).for_each(|number| app.send(proposing(number, noise(seed, 2_000_000))));
        let is_over = |step: &Step| matches!(step, Step::Done(Done { through: COMMANDS }) | Step::Failed(_));
        assert_eq!(app.until(is_over).await.unwrap(), Step::Done(Done { through: COMMANDS }));
    };
    futures::future::join_all((0..APPS).map(commit_all)).await;

    assert_eq!(group[0].app().barrier().await.position, APPS * COMMANDS);
    for share in ["calls", "events", "responses", "requests", "commands"] {
        let series = format!("caller_memory_bytes{{share=\"{share}\"}}");
        until(&format!("all of {share} is free"), async || metric(&group[0], &series).await == 0.0).await;
    }
    group.assert_sound().await;
}

/// An app that loads a snapshot is the same: it goes on proposing, and applies nothing.
#[tokio::test]
async fn apps_that_propose_but_do_not_read_keep_no_memory_from_the_others() {
    let mut group = Setup::voters(1).memory_cap(256 << 20).patient().start().await;
    let mut apps = Vec::new();
    for seed in 0..4 {
        let mut app = Attached::new(&group[0], first(hello(seed))).await;
        app.send(proposing(1, "confirm the session"));
        app.until(|step| matches!(step, Step::Done(_))).await.unwrap();
        apps.push(app);
    }
    for (count, app) in (1..).zip(&apps) {
        (2..=9).for_each(|number| app.send(proposing(number, noise(number, 2_000_000))));
        group[0].reach(4 + 8 * count).await;
    }
    let series = r#"caller_memory_bytes{share="commands"}"#;
    until("their memory is free", async || metric(&group[0], series).await == 0.0).await;
    group[0].app().propose(noise(0, 2_000_000)).await;
    group.assert_sound().await;
}

#[tokio::test]
async fn a_timer_is_held_until_the_level_rises_and_a_subscriber_then_sees_its_tick_in_order() {
    let mut group = Setup::voters(1).start().await;
    let mut app = Attached::new(&group[0], first(hello(0))).await;
    app.deadline_micros = 1;
    app.send(proposing(1, "set the timer"));
    app.until(|step| matches!(step, Step::Done(_))).await.unwrap();
    let upgrade = async {
        assert!(group[0].condition("TimersHeld").await.contains("level 4"));
        group.raise_level().await;
    };
    let (tick, ()) = tokio::join!(app.until(|step| matches!(step, Step::Tick(_))), upgrade);
    let Ok(Step::Tick(tick)) = tick else { panic!("{tick:?}") };
    assert_eq!(group[0].app().propose("after").await.position, 3);

    let mut subscription = group[0].app().subscribe(None).await;
    assert_eq!(subscription.entries(1).await[0].command, "set the timer");
    assert_eq!(subscription.event().await, Event::Tick(tick));
    assert_eq!(subscription.entries(1).await[0].command, "after");
    group[0]
        .status_until("nothing is held", |status| status.conditions.iter().all(|c| c.r#type != "TimersHeld"))
        .await;
    assert!(!group[0].process().output().contains("panicked"));
}
