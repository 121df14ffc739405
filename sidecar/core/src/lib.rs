//! The replica as a synchronous value: speculative branching Paxos with no I/O.
