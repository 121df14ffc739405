//! What a scenario may do to either system. Members are known by their index, from 0.

use frappe_process_tests::Process;
use tonic::transport::Channel;

pub const COMMAND_BYTES: usize = 256;

pub trait Cluster: Sized {
    const NAME: &str;

    /// Commits one command of [`COMMAND_BYTES`].
    async fn write(channel: Channel) -> bool;

    fn channel(&self, member: usize) -> Channel;

    fn process(&mut self, member: usize) -> &mut Process;

    async fn leader(&self) -> usize;

    /// How many elections there have been.
    async fn elections(&self) -> u64;

    /// Takes the leader out of a group of three, in the gentlest way that the system has.
    async fn remove_leader(&mut self);

    /// Gives the group this much state.
    async fn preload(&mut self, bytes: usize);

    /// Adds a member that does not vote, and waits until it has the state.
    async fn add_member(&mut self);
}
