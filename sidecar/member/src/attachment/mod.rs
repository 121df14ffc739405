//! One app on `Attach`: all that an SDK would otherwise have to decide.
//!
//! The driver holds an [`Attachment`] for each stream. It passes on what the app sends, and steps the attachment
//! as fast as the app reads. This file routes both, and decides when the app is asked to report. `commands.rs`
//! has the app's proposals, `follower.rs` its place in the log and its reads, and `claims.rs` its leases.

mod claims;
mod commands;
mod committed;
mod follower;
pub mod messages;
mod outbox;
mod sessions;

use fastrand::Rng;
use frappe_core::{Command, Cursor, EVICTION_LEVEL, FIRST_APP_VERSION, Micros, Position, Tick};

use self::{
    claims::Claims,
    commands::Commands,
    follower::Follower,
    messages::{Ending, Greeting, Instruction, Progress, Request, require},
    outbox::Outbox,
};
use crate::{
    app::AppReport,
    attached::{AttachmentId, Heard, Purpose},
    member::Member,
    subscriber::{EntryBatch, Event, Step, Subscriber},
};

const REPORT_PERIOD: Micros = 1_000_000;
/// In an empty log an app waits this long for the group to rise to its version, so that the first commands get it.
const FIRST_RISE_WITHIN: Micros = 3_000_000;
const MAX_MIGRATIONS: usize = 1024;

pub struct Attachment {
    id: AttachmentId,
    attached_at: Micros,
    version: u64,
    oldest_version: u64,
    speculative: bool,
    commands: Commands,
    follower: Follower,
    claims: Claims,
    outbox: Outbox,
    /// When the app was last asked to report by the clock, and where its state was then.
    last_report: (Micros, Option<Position>),
    hashed_at: Option<Position>,
    is_detaching: bool,
}

impl Attachment {
    /// `seed` must be random, since the ids of sessions come from it. The driver must call [`Self::end`].
    pub fn new<C>(member: &mut Member<C>, greeting: Greeting, seed: u64) -> Result<Self, Ending> {
        require((8..=64).contains(&greeting.client.len()), "the client must be 8 to 64 random bytes")?;
        let (version, oldest_version) = (greeting.version.max(FIRST_APP_VERSION), greeting.oldest_version);
        require(oldest_version <= version, "oldest_version must not be above version")?;
        let is_of_a_rise = |migration| (FIRST_APP_VERSION + 1..=version).contains(migration);
        require(
            greeting.migrations.len() <= MAX_MIGRATIONS && greeting.migrations.iter().all(is_of_a_rise),
            "an app may have 1,024 migrations, each for a version from 2 through its own",
        )?;
        member.check_app_version(version).map_err(Ending::WrongVersion)?;
        let mut rng = Rng::with_seed(seed);
        let id = member.attached().next_id();
        let mut commands = Commands::new(id, &greeting, rng.fork())?;
        member.attach(&greeting.client, &greeting.storage)?;
        member.attached_mut().set_migrations(id, oldest_version, greeting.migrations.clone());
        if greeting.speculative {
            member.add_speculator();
        }
        commands.prepare(member);
        Ok(Self {
            id,
            attached_at: member.now(),
            version,
            oldest_version,
            speculative: greeting.speculative,
            commands,
            follower: Follower::new(&greeting),
            claims: Claims::new(id, greeting.client),
            outbox: Outbox::new(rng.u64(..1 << 52)),
            last_report: (member.now(), None),
            hashed_at: None,
            is_detaching: false,
        })
    }

    pub fn id(&self) -> AttachmentId {
        self.id
    }

    /// No proposal with a lower number takes memory here any more.
    pub fn oldest_held(&self) -> u64 {
        self.commands.oldest_held()
    }

    /// Whether proposals wait for a session, which the app will have to confirm.
    pub fn awaits_a_session(&self) -> bool {
        self.commands.awaits_a_session()
    }

    /// See [`Subscriber::awaits_its_cursor`].
    pub fn awaits_its_cursor(&self) -> bool {
        self.follower.subscriber.as_ref().is_some_and(Subscriber::awaits_its_cursor)
    }

    /// The stream has ended. The app's leases stay until they run out, since it may attach again.
    pub fn end<C>(&mut self, member: &mut Member<C>) {
        self.follower.count_as_following(false, member);
        if std::mem::take(&mut self.speculative) {
            member.remove_speculator();
        }
        member.attached_mut().remove(self.id);
    }

    /// Takes a message from the app. Both a turn and a step must follow.
    pub fn receive<C>(&mut self, member: &mut Member<C>, request: Request) -> Result<(), Ending> {
        self.take_verdicts(member)?;
        if self.is_detaching {
            return Ok(());
        }
        let Request { follow, progress, proposals, read, claims, releases, clock_millis, detach, crash } =
            request;
        let now = member.now();
        if let Some(follow) = follow {
            self.follower.follow(follow, member)?;
            // The log may still reach back to the start. But the snapshot is quicker, and is the state that counts.
            if follow.applied.cursor.position == Position::ZERO && member.snapshot_position() > Position::ZERO
            {
                self.on_event(Event::Reset(Cursor::default()), member);
            }
        }
        if let Some(progress) = progress {
            self.on_progress(progress, member);
        }
        proposals.into_iter().try_for_each(|proposal| self.commands.add(proposal, now))?;
        self.send_commands(member);
        if read > 0 {
            self.follower.read(read, member);
        }
        self.claims.note_clock(clock_millis, now);
        claims.into_iter().try_for_each(|claim| self.claims.add(claim))?;
        releases.into_iter().for_each(|id| self.claims.release(id, member));
        self.claims.check_count()?;
        member.attached_mut().set_has_claims(self.id, !self.claims.is_empty());
        if let Some((position, message)) = &crash {
            member.app_crashed(*position, message);
        }
        if detach || crash.is_some() {
            self.detach(member);
        }
        Ok(())
    }

    /// An app proposes nothing that would get a version which it cannot apply.
    fn send_commands<C>(&mut self, member: &mut Member<C>) {
        if member.app_version() >= self.oldest_version {
            self.commands.send(member);
        }
    }

    /// Whether the app is kept from serving until the group's version has risen.
    fn awaits_a_rise<C>(&self, member: &Member<C>) -> bool {
        let is_new = member.committed().position == Position::ZERO
            && member.now() - self.attached_at < FIRST_RISE_WITHIN;
        member.app_version() < if is_new { self.version } else { self.oldest_version }
    }

    fn check_version<C>(&self, member: &mut Member<C>) -> Result<(), Ending> {
        member.check_app_version(self.version).map_err(Ending::WrongVersion)?;
        let Some((position, version)) = self.follower.too_old else { return Ok(()) };
        Err(Ending::WrongVersion(member.refuse_app(format!(
            "the app applies no version before {}, and position {position} is of version {version}: go back to \
             an app that applies it, run `frappe snapshot`, and then deploy this one again",
            self.oldest_version
        ))))
    }

    fn on_progress<C>(&mut self, progress: Progress, member: &mut Member<C>) {
        let Progress { report, committed, durable, state_hash, deadline, warning } = progress;
        member.attached_mut().set_warning(self.id, &warning);
        if self.outbox.note_answer(report) {
            self.commands.on_report(report, member.now());
        }
        // An app that still replays the log names deadlines that are long over.
        let place = committed.within(member.epoch()).filter(|_| self.follower.is_ready);
        let tick = deadline.zip(place).map(|(deadline, place)| Tick { deadline, named_at: place.position });
        member.attached_mut().set_tick(self.id, tick);
        // Only the app's own word shows that it has survived the replay.
        if self.follower.confirms_catching_up(report) {
            member.attached_mut().set_supported_version(self.id, self.version);
            member.note_fitting_app();
        }
        let report = AppReport {
            applied: Some(committed),
            durable,
            version: self.version,
            state_hash,
            periodic: true,
        };
        member.attached_app_reported(report);
    }

    /// The closings are ordered after the app's commands, so none of those is lost by them.
    fn detach<C>(&mut self, member: &mut Member<C>) {
        self.is_detaching = true;
        member.attached_mut().set_supported_version(self.id, 0);
        self.claims.ids().into_iter().for_each(|id| self.claims.release(id, member));
        if member.replica().level() >= EVICTION_LEVEL && member.check_writable().is_ok() {
            let close = |session| Command { session, closes: true, ..Command::default() };
            member.propose_for(self.id, Purpose::Parting, self.commands.sessions().into_iter().map(close));
        }
    }

    /// Each step and each message does this too. The driver calls it to free memory while the app does not read.
    pub fn take_verdicts<C>(&mut self, member: &mut Member<C>) -> Result<(), Ending> {
        let (now, trunk_end) = (member.now(), member.committed().position);
        for Heard { purpose, verdicts } in
            member.attached_mut().take_verdicts(self.id).ok_or(Ending::Superseded)?
        {
            for (index, verdict) in verdicts {
                match purpose {
                    Purpose::Commands { first } => {
                        self.commands.on_verdict(first + index, verdict, trunk_end)?
                    }
                    Purpose::Open { session, .. } => {
                        self.commands.on_opening(session, verdict, now, &mut self.outbox)
                    }
                    Purpose::Lease { claim } => self.claims.on_verdict(claim, verdict, &mut self.outbox),
                    Purpose::Parting => {}
                }
            }
        }
        self.commands.drop_committed();
        Ok(())
    }

    /// A step may propose, and a turn must then follow: see [`Member::has_own_proposals_to_send`].
    pub fn step<C>(&mut self, member: &mut Member<C>) -> Result<Step<Vec<Instruction>>, Ending> {
        self.take_verdicts(member)?;
        if self.is_detaching {
            return if member.awaits_verdicts_for(self.id) { Ok(Step::Wait) } else { Err(Ending::Detached) };
        }
        self.send_commands(member);
        let otherwise = self.follow(member);
        self.check_version(member)?;
        if !self.awaits_a_rise(member) {
            self.follower.tell_if_ready(&mut self.outbox);
        }
        self.follower.flush_and_save(member, &mut self.outbox);
        self.commands.settle(self.follower.committed().unwrap_or_default(), &mut self.outbox);
        if self.follower.is_ready {
            self.claims.ask(member);
        }
        self.ask_for_report(member.now());
        let instructions = self.outbox.take();
        // Whatever else the subscriber needs, it asks for that again at its next step.
        Ok(if instructions.is_empty() { otherwise } else { Step::Send(instructions) })
    }

    /// Fills the outbox from the subscriber, and returns what that needs next.
    fn follow<C>(&mut self, member: &mut Member<C>) -> Step<Vec<Instruction>> {
        loop {
            if let Some(subscriber) = &mut self.follower.subscriber {
                subscriber.check_amendments(member);
                // The app must stop serving a void state at once, although it has nothing to load yet.
                if subscriber.awaits_a_state(member) {
                    self.on_event(Event::Reset(Cursor::default()), member);
                }
            }
            self.follower.serve_reads(member, &mut self.outbox);
            let has_room = self.outbox.bytes() < member.config().event_bytes;
            let Some(subscriber) = self.follower.subscriber.as_mut().filter(|_| has_room) else {
                return Step::Wait;
            };
            match subscriber.step(member) {
                Step::Send(event) => self.on_event(event, member),
                Step::Wait => {
                    // The subscriber may have found the app's cursor just now.
                    self.follower.serve_reads(member, &mut self.outbox);
                    return Step::Wait;
                }
                Step::WaitForSync(slot) => return Step::WaitForSync(slot),
                Step::Locate(position) => return Step::Locate(position),
                Step::ReadLog(batch) => return Step::ReadLog(batch),
                Step::Refuse { position, log_end } => return Step::Refuse { position, log_end },
            }
        }
    }

    fn on_event<C>(&mut self, event: Event, member: &mut Member<C>) {
        self.follower.on_event(event, self.commands.runs(), member, &mut self.outbox);
        if !self.follower.has_caught_up {
            member.attached_mut().set_tick(self.id, None);
            member.attached_mut().set_supported_version(self.id, 0);
        }
    }

    fn ask_for_report(&mut self, now: Micros) {
        if self.follower.subscriber.is_none() {
            return;
        }
        let (asked_at, was_at) = self.last_report;
        let period = self.claims.clock_period().map_or(REPORT_PERIOD, |period| period.min(REPORT_PERIOD));
        if now - asked_at >= period && !self.outbox.awaits_a_report() {
            // Members can compare hashes where the log has come to rest.
            let settled = self.follower.settled();
            let with_hash = settled.is_some() && settled == was_at && settled != self.hashed_at;
            if with_hash {
                self.hashed_at = settled;
            }
            self.last_report = (now, settled);
            self.outbox.ask_for_report(with_hash);
        } else if self.follower.needs_report {
            self.outbox.ask_for_report(false);
        }
        self.follower.needs_report = false;
    }

    /// Ends a [`Step::Locate`]. See [`Subscriber::located`].
    pub fn located(&mut self, found: Option<Cursor>) {
        self.follower.subscriber.iter_mut().for_each(|subscriber| subscriber.located(found));
    }

    /// Ends a [`Step::ReadLog`], with `None` if those entries are no longer on the disk.
    pub fn read_from_log<C>(&mut self, batch: Option<EntryBatch>, member: &mut Member<C>) {
        let Some(subscriber) = &mut self.follower.subscriber else { return };
        match batch.map(|batch| subscriber.read_from_log(batch, member)) {
            Some(Some(event)) => self.on_event(event, member),
            Some(None) => {}
            None => subscriber.log_was_clipped(),
        }
    }
}
