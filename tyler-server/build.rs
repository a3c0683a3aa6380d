//! Generates the gRPC service from its `.proto` file. protox stands in for protoc, so nothing needs installing.

use std::error::Error;
use std::path::PathBuf;
use std::{env, fs};

const PROTO_FOLDER: &str = "../spec/proto";

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed={PROTO_FOLDER}");
    let mut compiler = protox::Compiler::new([PROTO_FOLDER])?;
    compiler.include_imports(true).open_file("tyler/v1/allowlist.proto")?;
    fs::write(PathBuf::from(env::var("OUT_DIR")?).join("descriptors.bin"), compiler.encode_file_descriptor_set())?;
    Ok(tonic_prost_build::configure().build_client(false).compile_fds(compiler.file_descriptor_set())?)
}
