//! Compiles the `.proto` files with protox, so that no `protoc` is needed.

use std::{env, error::Error, fs, path::PathBuf};

const PUBLIC: [&str; 2] = ["frappe/v1/log.proto", "frappe/v1/lookup.proto"];
const INTERNAL: [&str; 4] = [
    "frappe/admin/v1/admin.proto",
    "frappe/backup/v1/backup.proto",
    "frappe/maintenance/v1/maintenance.proto",
    "frappe/peer/v1/peer.proto",
];

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=proto");
    let out = PathBuf::from(env::var("OUT_DIR")?);
    let mut compiler = protox::Compiler::new(["proto"])?;
    compiler.include_imports(true).include_source_info(true);
    compiler.open_files(PUBLIC)?;
    if env::var_os("CARGO_FEATURE_INTERNAL").is_some() {
        compiler.open_files(INTERNAL)?;
    }
    fs::write(out.join("descriptors.bin"), compiler.encode_file_descriptor_set())?;
    tonic_prost_build::configure()
        .bytes(".")
        .boxed(".frappe.backup.v1.StageRequest.Begin.fetch")
        .extern_path(".frappe.v1.ProposeStreamRequest", "crate::v1::ProposeStreamRequest")
        .compile_fds(compiler.file_descriptor_set())?;
    Ok(())
}
