//! From system calls alone: no acknowledgement leaves before a majority has synced the command.
//!
//! strace slows every sync, so that an answer that did not wait for one would clearly overtake it.

use std::fs;

use frappe_api::v1::ProposeResponse;
use frappe_process_tests::{Member, Setup, noise};
use prost::Message;

/// One finished system call. Times are in seconds.
struct Call {
    name: String,
    descriptor: String,
    /// With each byte of data as `\xNN`.
    text: String,
    began: f64,
    ended: f64,
}

impl Call {
    /// Parses `1.5 write(7, "\x61", 1) = 1 <0.25>`.
    fn parse(line: &str) -> Option<Self> {
        let (began, text) = line.split_once(' ')?;
        let (name, arguments) = text.split_once('(')?;
        let (_, duration) = text.strip_suffix('>').filter(|_| !text.contains(" = -1 "))?.rsplit_once('<')?;
        let (began, descriptor) = (began.parse().ok()?, arguments.split([',', ')']).next()?.into());
        Some(Self {
            name: name.into(),
            descriptor,
            text: text.into(),
            began,
            ended: began + duration.parse::<f64>().ok()?,
        })
    }
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("\\x{byte:02x}")).collect()
}

/// When a sync first ended that began after `command` had been written to the same file.
fn durable_at(calls: &[Call], command: &[u8]) -> Option<f64> {
    let wanted = hex(command);
    let syncs_after = |write: &Call| {
        let covers = |sync: &&Call| {
            sync.name.ends_with("sync") && sync.descriptor == write.descriptor && sync.began >= write.ended
        };
        calls.iter().filter(covers).map(|sync| sync.ended).reduce(f64::min)
    };
    calls.iter().filter(|call| call.text.contains(&wanted)).filter_map(syncs_after).reduce(f64::min)
}

fn traces(member: &Member) -> std::path::PathBuf {
    member.volume.with_extension("strace")
}

/// The calls of all its threads.
fn calls(member: &Member) -> Vec<Call> {
    let files =
        fs::read_dir(traces(member)).unwrap().map(|file| fs::read_to_string(file.unwrap().path()).unwrap());
    files.flat_map(|trace| trace.lines().filter_map(Call::parse).collect::<Vec<_>>()).collect()
}

#[tokio::test]
async fn no_acknowledgement_leaves_before_a_majority_has_synced() {
    // With two, the leader's own sync is needed; with three, any two members' will do.
    for (voters, slow) in [(1, 0), (2, 0), (2, 1), (3, 0)] {
        let mut group = Setup::voters(voters).patient().prepare().await;
        for (index, member) in group.members.iter_mut().enumerate() {
            fs::create_dir(traces(member)).unwrap();
            let delay_ms = if index == slow { 40 } else { 10 };
            let flags = format!(
                "strace -D -ff -ttt -T -xx -s 65536 -e inject=fsync,fdatasync:delay_enter={delay_ms}ms \
                 -e trace=fsync,fdatasync,write,writev,pwrite64,pwritev,sendto,sendmsg -o"
            );
            member.wrapper = flags.split(' ').map(String::from).collect();
            member.wrapper.push(traces(member).join("thread").display().to_string());
        }
        group.start().await;
        let mut answers = Vec::new();
        for number in 0..9 {
            let (member, command) = (number as usize % voters, noise(number, 24));
            let cursor = Some(group[member].app().propose(command.clone()).await);
            let answer = ProposeResponse { cursor, duplicate: false }.encode_to_vec();
            // A gRPC message follows its length, which tells it from the same cursor sent to a peer.
            answers.push((
                member,
                command,
                hex(&[&(answer.len() as u32).to_be_bytes(), &answer[..]].concat()),
            ));
        }
        // strace notes a call after it has returned. One more round puts the last ones on record.
        for member in &group.members {
            member.app().propose("last").await;
        }
        let calls: Vec<_> = group.members.iter().map(calls).collect();
        for (member, command, answer) in answers {
            let left =
                calls[member].iter().find(|call| call.text.contains(&answer)).expect("the answer").began;
            let synced =
                calls.iter().filter(|calls| durable_at(calls, &command).is_some_and(|at| at <= left)).count();
            assert!(synced > voters / 2, "{synced} of {voters} had synced when the answer left");
        }
    }
}

#[test]
fn only_a_later_and_successful_sync_of_the_same_file_makes_a_write_durable() {
    let durable = |sync: &str| {
        let lines = [r#"2.0 pwrite64(7, "\x00\x61", 2, 0) = 2 <1.0>"#, sync];
        durable_at(&lines.into_iter().filter_map(Call::parse).collect::<Vec<_>>(), b"a")
    };
    assert_eq!(durable("3.0 fdatasync(7) = 0 (DELAYED) <2.0>"), Some(5.0));
    assert_eq!(durable("2.5 fdatasync(7) = 0 <2.0>"), None);
    assert_eq!(durable("3.0 fdatasync(8) = 0 <2.0>"), None);
    assert_eq!(durable("3.0 fdatasync(7) = -1 EIO (Input/output error) <2.0>"), None);
}
