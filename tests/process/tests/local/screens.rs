//! What depends on how the command is run: on a terminal, by a shell's completion, or by kubectl.

use std::{os::unix::fs::symlink, process::Command};

use frappe_process_tests::frappe_binary;

use crate::dev::*;

fn output(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[tokio::test]
async fn colour_and_the_spinner_are_for_terminals_only() {
    let dev = Dev::start(&["--replicas", "1"]).await;
    let on_terminal = |line: &str| {
        let mut script = Command::new("script");
        script.args(["-qec", line, "/dev/null"]).env_clear().current_dir(dev.scratch.path());
        script.env("PATH", std::env::var_os("PATH").unwrap()).env("TERM", "xterm").env("F", frappe_binary());
        output(&mut script)
    };
    assert!(on_terminal(r#""$F" status --dir group"#).contains("\x1b[32m"));
    for plain in [r#"NO_COLOR=1 "$F" status --dir group"#, r#""$F" status --dir group | cat"#] {
        let shown = on_terminal(plain);
        assert!(shown.starts_with("dev  Ready") && !shown.contains('\x1b'), "{shown:?}");
    }

    let is_spinner = |symbol| ('\u{2801}'..='\u{28ff}').contains(&symbol);
    assert!(on_terminal(r#"stty cols 100; "$F" scale 2 --dir group"#).contains(is_spinner));
    let piped = on_terminal(r#""$F" scale 3 --dir group 2>&1 | cat"#);
    assert!(
        piped.contains("dev  Ready") && !piped.contains(is_spinner) && !piped.contains('\x1b'),
        "{piped:?}"
    );
}

#[test]
fn bash_completes_commands_and_flags() {
    let complete = |words: &str| {
        let script = format!(
            r#"source <("$0" completions bash); COMP_WORDS=(frappe {words}); COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1))
            _frappe frappe "${{COMP_WORDS[-1]}}" "${{COMP_WORDS[-2]}}"; echo "${{COMPREPLY[*]}}""#
        );
        output(Command::new("bash").args(["-c", &script]).arg(frappe_binary()))
    };
    assert_eq!(complete("mo"), "move-leader\n");
    assert_eq!(complete("status --w"), "--watch\n");
    assert_eq!(complete("status -o j"), "json\n");
}

#[test]
fn under_kubectls_names_it_is_a_plugin_and_completes_its_arguments() {
    let scratch = tempfile::tempdir().unwrap();
    let (plugin, completer) =
        (scratch.path().join("kubectl-frappe"), scratch.path().join("kubectl_complete-frappe"));
    [&plugin, &completer].into_iter().for_each(|link| symlink(frappe_binary(), link).unwrap());
    assert!(output(Command::new(plugin).args(["scale", "-h"])).contains("Usage: kubectl frappe scale"));
    for (words, expected) in
        [(&["mo"][..], "move-leader\n"), (&["status", "--w"], "--watch\n"), (&["status", ""], "")]
    {
        assert_eq!(output(Command::new(&completer).args(words)), expected);
    }
}
