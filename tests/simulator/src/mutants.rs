//! Proof that the checks bite: each [`Mutant`] is switched on in turn, and one of them must then fail.
//!
//! This file owns what counts as caught. A failure counts if it begins with the name of one of the
//! [`CHECKS`], or if it is the assertion that [`assertion`] states for that mutant. Any other panic shows
//! only that the fault upset something, so the search goes on.

use frappe_core::mutants::{Mutant, activate};

use crate::{
    attempt,
    random::{self, UNDER_LOAD_EVERY},
    schedules, storage,
};

/// How many seeds a mutant gets.
const SEEDS: u64 = 300;

/// The promises that the checker and the schedules watch. A failure begins with one of these and a colon.
const CHECKS: &[&str] = &[
    "a transfer keeps what it has",
    "agreement",
    "attach",
    "backlogs",
    "backup",
    "best log",
    "branch ids",
    "calm elections",
    "catch-up converges",
    "clipping",
    "copies",
    "damage",
    "dead branches",
    "dense positions",
    "durability",
    "durable first",
    "epoch check",
    "fencing",
    "flat memory",
    "honest answers",
    "honest cursors",
    "honest speculation",
    "idempotent JOINs",
    "in order",
    "late requests",
    "leases",
    "levels",
    "linearizability",
    "live branches",
    "no invention",
    "no pause",
    "old copies",
    "once",
    "one use of a ballot",
    "parsing",
    "planned changes",
    "progress",
    "promises stand",
    "prompt elections",
    "recovery",
    "repair",
    "repairs",
    "restore",
    "retire late",
    "retirement",
    "room",
    "salvage",
    "sessions",
    "skips",
    "sources stay",
    "steady time",
    "subscribers",
    "the figure",
    "timers",
    "timestamps",
    "true status",
    "true tolerance",
    "versions",
    "voting needs no state",
    "well-formed messages",
    "whole logs",
];

/// The rule of `docs/protocol.md` that a mutant breaks, or else the part that it is in. The match has no
/// catch-all, so that no mutant can be left out.
fn rule(mutant: Mutant) -> &'static str {
    use Mutant::*;
    match mutant {
        MinorityQuorum | IdleMembersVote | PromiseIgnored | PrefixUnchecked | UndercutStagingKept
        | LongestLogWins | BallotRaisedEarly | ChosenInAnyBallot | StaleLeaderStays | ChosenEntryReplaced
        | CopyDropsSuffix | CopyLowersPromise => "1",
        AckBeforeSync | PromiseBeforeSync | LeaderCountsUnsynced | BallotsComparedAcrossBranches => "2",
        AppendAfterSeal | NoResubmission => "3",
        IdWithoutParent => "4",
        FirstLeaderInAnyIncarnation | ReconEndsAnyBranch => "5",
        JoinResets | MissedJoinIgnored => "6",
        ReconValidWhenChildChooses => "7",
        NoNoop | OutvotedBranchKept | OrphanKept => "8",
        ParentAbandoned => "9",
        VotingWaitsForState
        | NothingSpilled
        | NoBackfill
        | BackfillByLogEnd
        | UnchosenSpilled
        | SpeculativeBranchSpilled
        | CopyDropsBacklog
        | BacklogClipped => "10",
        RetiredMemberNamed | HistoryClaimedEarly | DeletedBeforeRetired | DeletedBeforeHistoryMoved => "11",
        NoDeduplication
        | GapsDelivered
        | SessionRetryDelivered
        | NoSessionEvicted
        | BusySessionEvicted
        | ClosedSessionKept
        | EndedSessionDelivers
        | TimeGoesBack => "12",
        ReadWithoutRound | ReadIgnoresAdopted | ReadInAnyBranch | SealedLeaderServesReads | ReadIdsRepeat => {
            "13"
        }
        ElectionsDisturb
        | CampaignsAtStart
        | CampaignsAfterFreeze
        | ClosedLinkIgnored
        | LeaderWithoutQuorumHeeded
        | LeaderWithoutRoomStays => "14",
        FetchStopsAndWaits
        | WritersNeverSlowed
        | TransferLogClipped
        | PartialSnapshotDropped
        | FetchedSnapshotRemoved
        | FetchedLogClippedAtStart => "15",
        LevelUnchecked
        | BacklogBeforeItsLevel
        | EvictionBeforeItsLevel
        | LevelInOldFormat
        | LevelRaisedEarly => "16",
        EarlyTickDelivered | EveryTickDelivered | TickReachesOldApp | OldAppForgottenInARestart => "19",
        RenewedLeaseTaken
        | TokenInherited
        | RivalDoesNotWait
        | LeaseCountedFromItsGrant
        | OldEpochsLeaseIgnored => "20",
        SessionUsedBeforeItsMemo
        | DoubtfulCommandMoved
        | OpeningCountsAsLag
        | FailureWaitsItsTurn
        | DoneBeforeItIsApplied
        | ReadOfSpeculativeState
        | ReadWithoutBarrier => "21",
        WallClockStamps
        | OneClockIsAMajority
        | ClockStepFollowedAtOnce
        | ClockNeverCorrected
        | ClockIgnoresTheLog
        | ClockNotInherited
        | LeadersClockIgnored
        | DowntimeNotCounted => "17",
        PlannedChangeHurries | ToleranceCountsLaggards | SourceDeleted => "plan",
        SpeculationAlwaysValidated => "view",
        LogTakesSnapshotsRoom => "room",
        StaleRiseTaken
        | OldEntriesGetTheNewVersion
        | SpeculationPassesANote
        | RiseWithoutEveryApp
        | OldAppAdmitted => "22",
        SkippedCommandDelivered
        | VoidStateGoesOn
        | VoidStateSaved
        | VoidSnapshotKept
        | RepairReplayedAgain
        | VoidSnapshotSalvaged => "23",
        NoEpochCheckAtStart
        | NoEpochCheckAfterFreeze
        | EpochCheckOutlivesFreeze
        | AnyAnswerConfirmsEpoch
        | UncheckedMemberConfirmsEpoch => "check",
        LaterEpochIgnored | StrangerFences | FencedMemberRuns => "fence",
        ResumesOnAnyLine | CaughtUpWithoutRead | RollbackByPositionAlone | ValidatedPastTheTrunk => "app",
        OldCopyVotes
        | LogNotSynced
        | FolderNotSynced
        | RecoveryNotSynced
        | ChecksumUnchecked
        | SnapshotUnchecked
        | SnapshotPublishedUnchecked
        | DamageTakenForTorn
        | ClipPastSnapshot
        | ResumedTransferNotRewritten => "store",
        SnapshotNotScrubbed
        | SnapshotNotReadBack
        | RemnantsSpanDamage
        | UnfinishedRepairNotShared
        | RebuiltSegmentLeftOpen
        | ReplacedSegmentTrusted
        | DeletedBeforeVerified
        | VerifiedBeforeRetirement => "18",
        PrehistoryHasVoters
        | SalvageDropsAccepted
        | SalvageByBallotAlone
        | ReplacedEntrySalvaged
        | EpochsPiecedTogether
        | FenceForgotten
        | FailedJoinLeavesNoFence
        | JoinsWithoutHistory
        | StagedUnchecked
        | OldEpochDeletedFirst
        | BackupUnchecked
        | ExportClipped => "epoch",
    }
}

/// The assertion in the shipped code that stops a mutant before any check can see its effect.
fn assertion(mutant: Mutant) -> Option<&'static str> {
    match mutant {
        Mutant::AppendAfterSeal => Some("the replica broke its own log: an entry follows a RECON"),
        Mutant::UndercutStagingKept => Some("the replica broke its own log: an accept leaves a gap"),
        _ => None,
    }
}

/// Where to look for a failure.
#[derive(Clone, Copy, PartialEq)]
pub enum Search {
    /// The schedules, the store's stories, and then the seeds. Every mutant must be caught.
    Everything,
    /// The seeds alone. This measures the random search, so a mutant that it misses is no failure.
    RandomOnly,
}

struct Failure {
    /// The schedule or the seed.
    place: String,
    /// The first line of the panic's message, without the words that `assert_eq!` puts before it.
    message: String,
}

impl Failure {
    fn new(place: String, panic: &str) -> Self {
        let line = panic.lines().next().unwrap_or_default();
        let own_words = line.strip_prefix("assertion `").and_then(|rest| rest.split_once("` failed: "));
        Self { place, message: own_words.map_or(line, |(_, message)| message).into() }
    }

    fn catches(&self, mutant: Mutant) -> bool {
        let by_check = self.message.split_once(':').is_some_and(|(name, _)| CHECKS.contains(&name));
        by_check || assertion(mutant).is_some_and(|assertion| self.message.starts_with(assertion))
    }
}

/// Runs the search, only as far as its failures are asked for.
fn failures(search: Search, seeds: u64) -> impl Iterator<Item = Failure> {
    let scripts = schedules::ALL.iter().chain(storage::ALL).filter(move |_| search == Search::Everything);
    let scripted =
        scripts.filter_map(|(name, run)| Some(Failure::new(name.to_string(), &attempt(run).err()?)));
    // Runs under load are rare among the seeds, so later ones of that kind are added.
    let under_load = (seeds..).filter(|seed| (seed + 1) % UNDER_LOAD_EVERY == 0).take(seeds as usize / 4);
    let seeded = (0..seeds).chain(under_load).filter_map(|seed| {
        let panic = attempt(|| random::run(seed, false)).err()?;
        Some(Failure::new(format!("seed {seed}"), &panic))
    });
    scripted.chain(seeded)
}

/// Finds a mutant by its name, which may be written `NoNoop` or `no-noop`.
fn named(name: &str) -> Option<Mutant> {
    let letters = name.replace('-', "");
    Mutant::ALL.iter().copied().find(|mutant| format!("{mutant:?}").eq_ignore_ascii_case(&letters))
}

/// Switches one mutant on, prints what became of it, and returns whether it was caught.
fn is_caught(mutant: Mutant, search: Search) -> bool {
    activate(mutant);
    let row = |place: &str, message: &str| {
        println!("{:<6}{:<32}{place:<72}{message:.90}", rule(mutant), format!("{mutant:?}"));
    };
    let mut stray = None;
    for failure in failures(search, SEEDS) {
        if failure.catches(mutant) {
            row(&failure.place, &failure.message);
            return true;
        }
        stray.get_or_insert(failure);
    }
    match stray {
        Some(Failure { place, message }) => row(&format!("SURVIVED, though {place} panics"), &message),
        None => row("SURVIVED", ""),
    }
    false
}

/// Tries the named mutants, or all of them if none is named. False if one survives a search of everything.
pub fn hunt(names: &[String], search: Search) -> bool {
    if let Some(unknown) = names.iter().find(|name| named(name).is_none()) {
        println!("there is no mutant {unknown}");
        return false;
    }
    let mutants: Vec<_> = match names {
        [] => Mutant::ALL.to_vec(),
        _ => names.iter().filter_map(|name| named(name)).collect(),
    };
    std::panic::set_hook(Box::new(|_| {}));
    if let Some(Failure { place, message }) = failures(search, 10).next() {
        println!("with nothing broken, {place} fails: {message}");
        return false;
    }
    println!("{:<6}{:<32}{:<72}check", "rule", "mutant", "caught in");
    let caught = mutants.iter().filter(|&&mutant| is_caught(mutant, search)).count();
    match search {
        Search::Everything => println!("{caught} caught, {} survived", mutants.len() - caught),
        Search::RandomOnly => println!("the random search alone catches {caught} of {}", mutants.len()),
    }
    caught == mutants.len() || search == Search::RandomOnly
}

#[cfg(test)]
mod tests {
    use super::*;

    fn catches(panic: &str, mutant: Mutant) -> bool {
        Failure::new(String::new(), panic).catches(mutant)
    }

    #[test]
    fn a_check_catches_any_mutant_and_a_stray_panic_catches_none() {
        assert!(catches("progress: the group never settled", Mutant::NoNoop));
        assert!(catches("assertion `left == right` failed: agreement: two trunks differ\n", Mutant::NoNoop));
        assert!(!catches("assertion `left == right` failed\n  left: 1", Mutant::NoNoop));
        assert!(!catches("index out of bounds: the len is 0 but the index is 0", Mutant::NoNoop));
        assert!(!catches("the schedule: no such message was sent", Mutant::NoNoop));
    }

    #[test]
    fn an_assertion_catches_only_the_mutant_that_it_is_stated_for() {
        let panic = "the replica broke its own log: an entry follows a RECON";
        assert!(catches(panic, Mutant::AppendAfterSeal));
        assert!(!catches(panic, Mutant::NoNoop));
    }
}
