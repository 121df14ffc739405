//! Builds `libfrappe_sqlite.so`, which the `frappe` binary carries inside it.
//!
//! Cargo cannot build it: a library without `std` must abort on a panic in every profile, and must be linked
//! against no version of any C library. It has one dependency, so this calls the compiler twice.

use std::{env, fs, path::PathBuf, process::Command};

fn variable(name: &str) -> String {
    env::var(name).unwrap_or_else(|_| panic!("cargo sets {name}"))
}

fn compile(name: &str, source: &str, flags: &[&str]) {
    println!("cargo::rerun-if-changed={source}");
    let mut rustc = Command::new(variable("RUSTC"));
    rustc.args([&format!("{source}/lib.rs"), "--crate-name", name, "--edition=2024"]);
    rustc.args([
        "--target",
        &variable("TARGET"),
        "--out-dir",
        &variable("OUT_DIR"),
        "-L",
        &variable("OUT_DIR"),
    ]);
    rustc.args(["-Copt-level=2", "-Cpanic=abort", "-Ccodegen-units=1"]).args(flags);
    rustc.args(env::var("RUSTC_LINKER").map(|linker| format!("-Clinker={linker}")));
    assert!(rustc.status().expect("rustc runs").success(), "{source} does not compile");
}

fn main() {
    let is_supported = variable("CARGO_CFG_TARGET_OS") == "linux"
        && ["x86_64", "aarch64"].contains(&&*variable("CARGO_CFG_TARGET_ARCH"));
    if !is_supported {
        let library = PathBuf::from(variable("OUT_DIR")).join("libfrappe_sqlite.so");
        return fs::write(library, []).expect("cargo's folder can be written");
    }
    compile("frappe_sqlite_wire", "../wire/src", &["--crate-type=rlib"]);
    compile(
        "frappe_sqlite",
        "../library/src",
        &[
            "--crate-type=cdylib",
            "--cfg=shared_library",
            "--extern=frappe_sqlite_wire",
            "-Clto",
            "-Cstrip=symbols",
            "-Ctarget-feature=-crt-static",
            // The process's own C library supplies the symbols, whichever it is.
            "-Clink-arg=-nostdlib",
            // Before 2.34, glibc has `dlsym` in this library, which not every process loads. musl ignores it.
            "-Clink-arg=-Wl,--no-as-needed,-l:libdl.so.2",
        ],
    );
}
