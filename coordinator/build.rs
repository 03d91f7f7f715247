//! Compiles the messages between nodes. The migrations are embedded by a macro, which cargo cannot see into.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=migrations");
    println!("cargo::rerun-if-changed=proto");
    let descriptors = protox::compile(["peer.proto", "cancel.proto"], ["proto"])?;
    let builder = tonic_prost_build::configure().bytes(".").btree_map(".");
    Ok(builder.compile_fds(descriptors)?)
}
