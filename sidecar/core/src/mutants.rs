//! Deliberate faults, with which the simulator proves that its checks can fail.
//!
//! This file owns the list of faults, and the switch that turns one on for a thread. Any crate that the
//! simulator runs may ask [`broken`]. Without the `mutants` feature the answer is the constant `false`,
//! so none of the faults is compiled.
//!
//! To add a fault, add a variant here and an `if broken(Mutant::…)` on a line of its own where the rule
//! is kept. The simulator then does not compile until its `mutants.rs` says which rule the fault breaks.

/// Defines the enum and its list from the same names, so that the list cannot lack a variant.
macro_rules! mutants {
    ($($name:ident,)*) => {
        /// One way to break the code. Each is named for what then goes wrong.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Mutant {
            $($name,)*
        }

        impl Mutant {
            pub const ALL: &[Self] = &[$(Self::$name),*];
        }
    };
}

mutants! {
    MinorityQuorum,
    IdleMembersVote,
    PromiseIgnored,
    PrefixUnchecked,
    UndercutStagingKept,
    LongestLogWins,
    BallotRaisedEarly,
    ChosenInAnyBallot,
    StaleLeaderStays,
    ChosenEntryReplaced,
    CopyDropsSuffix,
    CopyLowersPromise,
    AckBeforeSync,
    PromiseBeforeSync,
    LeaderCountsUnsynced,
    BallotsComparedAcrossBranches,
    AppendAfterSeal,
    NoResubmission,
    IdWithoutParent,
    FirstLeaderInAnyIncarnation,
    ReconEndsAnyBranch,
    JoinResets,
    MissedJoinIgnored,
    ReconValidWhenChildChooses,
    NoNoop,
    OutvotedBranchKept,
    OrphanKept,
    ParentAbandoned,
    VotingWaitsForState,
    NothingSpilled,
    NoBackfill,
    BackfillByLogEnd,
    UnchosenSpilled,
    SpeculativeBranchSpilled,
    CopyDropsBacklog,
    BacklogClipped,
    RetiredMemberNamed,
    HistoryClaimedEarly,
    DeletedBeforeRetired,
    DeletedBeforeHistoryMoved,
    NoDeduplication,
    GapsDelivered,
    SessionRetryDelivered,
    NoSessionEvicted,
    BusySessionEvicted,
    ClosedSessionKept,
    EndedSessionDelivers,
    TimeGoesBack,
    ReadWithoutRound,
    ReadIgnoresAdopted,
    ReadInAnyBranch,
    SealedLeaderServesReads,
    ReadIdsRepeat,
    ElectionsDisturb,
    CampaignsAtStart,
    CampaignsAfterFreeze,
    ClosedLinkIgnored,
    LeaderWithoutQuorumHeeded,
    LeaderWithoutRoomStays,
    FetchStopsAndWaits,
    WritersNeverSlowed,
    TransferLogClipped,
    PartialSnapshotDropped,
    FetchedSnapshotRemoved,
    FetchedLogClippedAtStart,
    LevelUnchecked,
    BacklogBeforeItsLevel,
    EvictionBeforeItsLevel,
    LevelInOldFormat,
    LevelRaisedEarly,
    WallClockStamps,
    OneClockIsAMajority,
    ClockStepFollowedAtOnce,
    ClockNeverCorrected,
    ClockIgnoresTheLog,
    ClockNotInherited,
    LeadersClockIgnored,
    DowntimeNotCounted,
    PlannedChangeHurries,
    ToleranceCountsLaggards,
    SourceDeleted,
    SpeculationAlwaysValidated,
    OldCopyVotes,
    LogNotSynced,
    FolderNotSynced,
    RecoveryNotSynced,
    ChecksumUnchecked,
    SnapshotUnchecked,
    SnapshotPublishedUnchecked,
    DamageTakenForTorn,
    ClipPastSnapshot,
    ResumedTransferNotRewritten,
    SnapshotNotScrubbed,
    SnapshotNotReadBack,
    RemnantsSpanDamage,
    UnfinishedRepairNotShared,
    RebuiltSegmentLeftOpen,
    ReplacedSegmentTrusted,
    DeletedBeforeVerified,
    VerifiedBeforeRetirement,
    PrehistoryHasVoters,
    SalvageDropsAccepted,
    SalvageByBallotAlone,
    ReplacedEntrySalvaged,
    EpochsPiecedTogether,
    FenceForgotten,
    FailedJoinLeavesNoFence,
    JoinsWithoutHistory,
    StagedUnchecked,
    OldEpochDeletedFirst,
    BackupUnchecked,
    ExportClipped,
    NoEpochCheckAtStart,
    NoEpochCheckAfterFreeze,
    EpochCheckOutlivesFreeze,
    AnyAnswerConfirmsEpoch,
    UncheckedMemberConfirmsEpoch,
    LaterEpochIgnored,
    StrangerFences,
    FencedMemberRuns,
    ResumesOnAnyLine,
    CaughtUpWithoutRead,
    RollbackByPositionAlone,
    ValidatedPastTheTrunk,
    LogTakesSnapshotsRoom,
    EarlyTickDelivered,
    EveryTickDelivered,
    TickReachesOldApp,
    OldAppForgottenInARestart,
    OldEpochsLeaseIgnored,
    OpeningCountsAsLag,
    FailureWaitsItsTurn,
    RenewedLeaseTaken,
    TokenInherited,
    RivalDoesNotWait,
    LeaseCountedFromItsGrant,
    SessionUsedBeforeItsMemo,
    DoubtfulCommandMoved,
    DoneBeforeItIsApplied,
    ReadOfSpeculativeState,
    ReadWithoutBarrier,

    // App versions, skips and repairs.
    StaleRiseTaken,
    OldEntriesGetTheNewVersion,
    SpeculationPassesANote,
    RiseWithoutEveryApp,
    OldAppAdmitted,
    SkippedCommandDelivered,
    VoidStateGoesOn,
    VoidStateSaved,
    VoidSnapshotKept,
    RepairReplayedAgain,
    VoidSnapshotSalvaged,
}

#[cfg(feature = "mutants")]
thread_local! {
    static ACTIVE: std::cell::Cell<Option<Mutant>> = const { std::cell::Cell::new(None) };
}

/// Switches on one fault for this thread, in place of any other.
#[cfg(feature = "mutants")]
pub fn activate(mutant: Mutant) {
    ACTIVE.set(Some(mutant));
}

/// Whether this fault is switched on.
#[cfg(feature = "mutants")]
pub fn broken(mutant: Mutant) -> bool {
    ACTIVE.get() == Some(mutant)
}

/// Whether this fault is switched on, which it never is in this build.
#[cfg(not(feature = "mutants"))]
#[inline(always)]
pub const fn broken(_mutant: Mutant) -> bool {
    false
}
