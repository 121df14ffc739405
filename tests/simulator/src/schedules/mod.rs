//! Interleavings that random search seldom reaches, as stories. In each, A leads at first.
//!
//! Besides what a schedule asserts, the checker watches every step, and `settle` requires progress.

mod amendments;
mod archive;
mod attachments;
mod backlogs;
mod branches;
mod catching_up;
mod clocks;
mod epochs;
mod fencing;
mod leaders;
mod levels;
mod reads;
mod repairs;
mod room;
mod salvage;
mod sessions;
mod subscribers;
mod volumes;

use frappe_core::Message;

use self::{
    amendments::*, archive::*, attachments::*, backlogs::*, branches::*, catching_up::*, clocks::*,
    epochs::*, fencing::*, leaders::*, levels::*, reads::*, repairs::*, room::*, salvage::*, sessions::*,
    subscribers::*, volumes::*,
};

const A: usize = 0;
const B: usize = 1;
const C: usize = 2;
const D: usize = 3;
const E: usize = 4;
const X: usize = 5;

fn is_append(message: &Message) -> bool {
    matches!(message, Message::Append(_))
}

fn is_join(message: &Message) -> bool {
    matches!(message, Message::Join(_))
}

fn is_fetch(message: &Message) -> bool {
    matches!(message, Message::Fetch(_))
}

crate::stories! {
    the_papers_figure,
    old_cohort_down_then_validates,
    old_cohort_down_then_invalidates,
    second_command_overtakes,
    request_replayed_after_retirement,
    orphan_grandchild,
    compacted_no_op,
    join_replayed,
    a_voter_that_missed_its_join_asks_for_it,
    cousins,
    high_ballot_root,
    parent_finishes_after_its_leader_dies,
    without_speculation_a_branch_waits_for_its_recon,
    pending_branches_are_limited,
    a_member_that_restarts_in_an_outage_is_ready_again,
    speculative_bytes_are_limited,
    stale_leader_copies_chosen,
    two_stale_leaders_reach_a_follower_in_one_turn,
    overwritten_in_a_valid_branch,
    first_leader_restarts,
    elected_leader_restarts,
    crash_in_mid_catch_up,
    a_copy_undercuts_staged_entries,
    a_longer_log_of_an_older_ballot_loses,
    a_copy_keeps_the_promise_and_the_votes_after_it,
    nobody_deposes_a_working_leader,
    a_member_that_starts_or_thaws_listens_before_it_campaigns,
    a_closed_connection_counts_at_once_and_silence_does_not,
    a_leader_that_is_heard_but_hears_nobody_is_replaced,
    a_leader_with_a_hung_disk_no_longer_holds_off_an_election,
    a_stopping_leader_hands_over,
    a_leader_with_a_hung_disk_hands_over,
    read_in_a_doomed_branch,
    read_straight_after_an_election,
    read_at_a_sealed_leader,
    read_at_a_deposed_leader,
    grant_from_an_earlier_incarnation,
    voting_needs_no_state,
    a_cohort_without_the_state_commits_on_with_flat_memory,
    a_voter_without_the_state_makes_the_quorum_when_another_freezes,
    a_voter_without_the_state_catches_up_and_votes_again,
    a_cohort_without_the_state_commits_again_after_a_power_cut,
    a_backlog_is_the_only_copy_and_survives_power_cuts_and_a_snapshot,
    a_copy_into_a_backlog_keeps_the_rest_of_it,
    a_speculative_branch_stays_in_memory,
    only_what_is_chosen_is_spilled,
    a_deposed_leader_without_the_state_votes_again_though_its_stale_log_is_longer,
    a_paused_voter_far_away_catches_up_without_slowing_the_writers,
    a_voter_on_a_slow_link_slows_the_writers_until_it_has_caught_up,
    an_idle_member_on_a_slow_link_slows_nobody,
    a_transfer_waits_for_its_source_to_restart,
    an_idle_member_gets_fewer_appends_unless_it_has_clients,
    a_leader_says_why_commits_have_stalled,
    the_level_rises_only_once_every_member_supports_it,
    the_volume_keeps_the_first_format_until_the_level_rises,
    an_older_release_is_ignored_once_the_level_has_risen,
    one_wrong_clock_moves_no_timestamp_however_long_it_lasts,
    a_moment_in_which_every_clock_is_wrong_moves_no_timestamp,
    a_leader_that_restarts_while_every_clock_is_wrong_takes_the_time_from_its_peers,
    downtime_counts_as_time_though_one_clock_is_wrong,
    a_lasting_step_forward_is_followed,
    a_log_that_is_ahead_runs_on_and_converges,
    a_follower_that_restarts_keeps_in_step_with_a_leader_that_is_slowing,
    a_leader_without_the_state_runs_on_from_a_log_that_is_ahead,
    a_leader_among_older_releases_keeps_time_alone,
    an_adopted_entry_from_a_later_time_keeps_timestamps_from_going_back,
    an_old_copy_does_not_vote,
    a_refused_snapshot_is_not_installed_by_a_restart,
    a_transfer_spares_the_leader,
    transfer_survives_either_end_dying_at_each_chunk,
    a_slow_transfer_keeps_the_log_that_it_needs,
    a_member_that_cannot_write_does_not_keep_others_from_clipping,
    retry_across_failover_and_snapshot,
    a_full_table_evicts_the_least_recently_used_session_on_every_member,
    a_closed_session_commits_nothing_more,
    below_level_3_no_session_is_evicted_or_closed,
    a_member_keeps_its_history_if_the_staged_one_is_gone_or_damaged,
    a_member_that_fails_to_join_a_later_epoch_stays_fenced_after_a_restart,
    a_restore_stops_at_any_position_and_the_others_fetch_it,
    a_slow_backup_outlasts_snapshots_and_clipping,
    a_backup_that_is_flipped_or_cut_anywhere_is_refused,
    a_crash_at_every_write_of_a_restore_recovers,
    recovery_keeps_a_command_that_the_survivor_only_voted_for,
    recovery_prefers_what_is_committed_to_a_higher_ballot,
    recovery_keeps_a_speculative_branch_only_if_asked,
    members_that_return_after_a_recovery_are_fenced_for_good,
    voters_without_the_inherited_history_choose_nothing_in_its_place,
    a_majority_that_restarts_after_a_recovery_commits_nothing,
    a_majority_that_thaws_after_a_recovery_commits_nothing,
    a_freeze_during_the_epoch_check_makes_another_due,
    one_member_with_a_quorum_ends_the_epoch_check,
    a_stranger_with_the_groups_name_and_a_later_epoch_fences_nobody,
    a_subscriber_rolls_back_only_if_its_branch_dies,
    a_slow_subscriber_rolls_back_after_the_trunk_has_passed_it,
    a_subscriber_whose_branch_died_while_it_was_away_rolls_back_or_is_reset,
    a_subscriber_on_a_member_that_lags_has_not_caught_up,
    an_app_is_asked_for_snapshots_that_keep_the_log_short,
    a_command_commits_once_whenever_its_sidecar_dies,
    a_command_whose_session_has_ended_in_a_break_is_in_doubt_and_the_next_goes_on,
    an_app_that_lags_is_done_only_once_it_has_applied_its_command,
    an_attached_app_on_a_member_that_lags_does_not_read,
    a_read_waits_while_the_state_is_speculative,
    an_attached_app_keeps_its_commands_whatever_becomes_of_the_branch,
    a_deadline_gives_one_tick_whichever_members_propose_it,
    a_tick_that_is_proposed_early_is_declined,
    timers_wait_for_their_level_and_for_every_app_that_predates_them,
    a_lease_outlasts_its_sidecar_and_is_handed_on,
    a_rival_that_has_missed_the_renewals_is_declined,
    a_grant_that_comes_late_is_already_over,
    a_restored_group_waits_for_the_leases_of_the_old_epoch,
    a_command_that_has_waited_long_for_its_session_still_commits,
    a_command_that_has_failed_is_not_sent_again_after_a_later_one,
    the_version_rises_once_every_app_has_it_and_old_entries_keep_theirs,
    an_app_that_is_older_than_the_group_is_refused,
    a_rise_from_an_earlier_version_is_declined,
    speculation_halts_at_a_rise,
    a_skip_lets_apps_that_all_crash_go_on_and_keeps_every_other_command,
    a_skip_makes_void_every_state_and_snapshot_that_holds_the_command,
    the_member_that_proposes_a_skip_keeps_its_older_state,
    a_repair_gives_one_state_to_every_member_and_loses_no_command,
    the_source_of_a_repair_starts_again_from_the_state_that_it_gave,
    a_repair_whose_source_is_lost_is_overruled_by_another,
    a_repair_also_settles_the_apps_of_its_source,
    a_recovery_passes_over_a_void_snapshot_or_says_that_it_cannot,
    every_member_is_damaged_in_another_segment,
    two_members_are_damaged_by_turns_in_one_segment,
    a_repair_does_not_revive_an_entry_that_the_lost_write_replaced,
    one_snapshot_is_pieced_together_from_three_damaged_copies,
    a_peer_that_has_clipped_the_entries_gives_its_snapshot,
    a_peer_whose_snapshot_is_too_old_asks_its_app_for_a_fresh_one,
    a_group_of_one_is_repaired_by_its_app,
    a_damaged_snapshot_is_given_up_if_the_log_is_still_whole,
    a_running_member_keeps_its_vote_when_its_last_segment_is_damaged,
    a_rebuilt_segment_is_never_taken_for_the_last,
    a_segment_that_is_rebuilt_from_the_snapshot_is_not_read_from_its_old_start,
    damage_to_the_last_segment_does_not_wait_for_a_repair_that_is_stuck,
    a_member_that_restarts_with_any_closed_file_harmed_keeps_its_vote,
    a_crash_at_every_write_of_a_repair_loses_nothing,
    the_log_is_not_clipped_behind_a_snapshot_that_does_not_read_back,
    a_retired_member_stays_until_the_voters_have_verified_their_history,
    one_good_copy_of_each_command_gives_the_whole_history,
    a_salvage_never_takes_an_entry_that_a_lost_write_replaced,
    a_salvage_never_joins_two_epochs,
    a_salvage_keeps_a_command_that_a_damaged_member_only_voted_for,
    a_salvage_takes_each_block_of_a_snapshot_where_it_is_good,
    random_damage_on_every_volume_never_yields_a_wrong_history,
    reading_a_damaged_members_history_leaves_its_volume_as_it_is,
    a_state_of_a_quarter_of_the_volume_runs_on_and_no_write_is_refused,
    a_member_whose_app_is_away_keeps_room_for_its_snapshot,
    the_lead_is_not_passed_to_a_member_whose_disk_is_full,
    a_leader_whose_app_is_away_gives_up_the_lead_when_it_has_no_room,
    every_member_cuts_the_same_pieces_and_a_skip_begins_one,
    a_piece_goes_on_only_from_a_cursor_of_this_history_whose_log_is_left,
    a_halted_member_exports_the_commits_that_it_never_recorded,
    an_entry_that_a_member_only_accepted_is_never_exported,
    the_log_that_the_archive_lacks_is_kept_up_to_the_limit,
}
