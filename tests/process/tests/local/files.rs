//! What `backup` and `restore` do with `-`, symbolic links and pipes.

use std::fs;

use crate::{
    backups::{commands, fails, runbook, succeeds},
    dev::*,
};

#[tokio::test]
async fn a_backup_streams_through_pipes_and_a_stream_that_breaks_is_an_error() {
    let dev = Dev::start(&["--replicas", "1", "--", "sleep", "1000"]).await;
    let member = dev.ready().await.members.remove(0);
    // This is more than a pipe holds.
    app(&member).fill(3, 1 << 20).await;
    let printed =
        succeeds(&dev, "frappe backup - --dir group | tee streamed | frappe backup --verify -").await;
    assert!(printed.starts_with("standard input is whole") && printed.contains("1 to 3"), "{printed}");
    assert!(!dev.scratch.path().join("-").exists());

    app(&member).propose("later").await;
    for (script, why) in [
        ("head -c 2000000 streamed | frappe restore - --dir group --yes", "is cut short"),
        ("cat streamed streamed | frappe restore - --dir group --yes", "goes on after its end"),
        ("frappe restore - --dir group --yes", "is cut short"),
        ("frappe restore - --dir group < streamed", "pass --yes"),
        ("frappe backup - --dir group > /dev/full", "cannot write standard output"),
        (
            "{ frappe backup - --dir group && touch fine; } | true; test -e fine",
            "cannot write standard output",
        ),
    ] {
        fails(&dev, script, why).await;
    }
    assert_eq!(commands(&member).await.len(), 4);

    runbook(&dev, "stream").await;
    assert_eq!(commands(&member).await.len(), 4);
    succeeds(&dev, "cat streamed | frappe restore - --dir group --yes").await;
    assert_eq!(commands(&member).await.len(), 3);
    succeeds(&dev, "frappe backup - --dir group | frappe restore - --until-position 1 --dir group --yes")
        .await;
    assert_eq!(commands(&member).await.len(), 1);
}

#[tokio::test]
async fn a_command_does_its_work_although_nobody_reads_what_it_prints() {
    let dev = Dev::start(&["--replicas", "1"]).await;
    let member = dev.ready().await.members.remove(0);
    assert_eq!(kv(&member).await.run::<usize>("INCR count").await, 1);
    succeeds(&dev, "frappe backup saved --dir group 2>/dev/full").await;
    assert_eq!(kv(&member).await.run::<usize>("INCR count").await, 2);

    // Descriptor 4 is a pipe whose reader has gone.
    let unread = "mkfifo pipe; exec 3<>pipe 4>pipe 3<&-";
    succeeds(&dev, &format!("{unread}; frappe restore saved --dir group --yes >&4 2>&4")).await;
    assert_eq!(kv(&dev.ready().await.members[0]).await.run::<usize>("GET count").await, 1);
}

#[tokio::test]
async fn a_link_is_written_through_and_a_named_pipe_is_refused_without_waiting() {
    let dev = Dev::start(&["--replicas", "1"]).await;
    let setup = "mkdir disk; echo old > disk/real; ln -s real disk/link; ln -s disk/link latest
                 ln -s disk/new dangling; ln -s loop loop; mkfifo pipe";
    succeeds(&dev, setup).await;
    for (script, why) in [
        ("frappe backup latest --dir group", "--overwrite"),
        ("frappe backup dangling --dir group", "--overwrite"),
        ("frappe backup loop --overwrite --dir group", "cannot write loop"),
        ("frappe backup missing/ --dir group", "the name of a folder"),
        ("frappe backup pipe --dir group", "`- > pipe`"),
        ("frappe backup pipe --overwrite --dir group", "`- > pipe`"),
        ("frappe backup --verify pipe", "`- < pipe`"),
        ("frappe restore pipe --dir group --yes", "`- < pipe`"),
    ] {
        fails(&dev, script, why).await;
    }
    assert_eq!(fs::read_to_string(dev.scratch.path().join("latest")).unwrap(), "old\n");

    for (link, file) in [("latest", "disk/real"), ("dangling", "disk/new")] {
        succeeds(
            &dev,
            &format!("frappe backup {link} --overwrite --dir group; frappe backup --verify {file}"),
        )
        .await;
        assert!(dev.scratch.path().join(link).is_symlink());
    }
    assert_eq!(succeeds(&dev, "ls -A disk").await, "link\nnew\nreal\n");
}
