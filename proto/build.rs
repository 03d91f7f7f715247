//! Compiles the `.proto` files with protox, so that no `protoc` is needed.

use std::{env, error::Error, fs, io, path::Path};

use prost::Message;
use protox::prost_reflect::prost_types::{FileDescriptorSet, field_descriptor_proto::Type};

/// The messages that `packed` defines by hand.
const HAND_WRITTEN: [&str; 7] = [
    "Array",
    "Encoded",
    "ExecuteBatchRequest",
    "QueryResponse",
    "ResultSet",
    "Row",
    "Statement",
];

/// The messages that hold one of those, and so are generated again for `packed`.
const GENERATED_AGAIN: [&str; 13] = [
    "Call",
    "ExecuteBatchResponse",
    "ExecuteRequest",
    "ExecuteResponse",
    "Program",
    "QueryRequest",
    "RunRequest",
    "RunResponse",
    "SessionRequest",
    "SessionResponse",
    "Step",
    "StepResult",
    "Value",
];

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=txcoord");
    let descriptors = protox::compile(
        ["txcoord/v1/transaction.proto", "txcoord/v1/admin.proto"],
        ["."],
    )?;
    let out_dir = env::var("OUT_DIR")?;
    let out_dir = Path::new(&out_dir);
    fs::write(out_dir.join("descriptors.bin"), descriptors.encode_to_vec())?;
    tonic_prost_build::configure().compile_fds(descriptors.clone())?;
    compile_packed(descriptors, &out_dir.join("packed"))?;
    Ok(())
}

fn compile_packed(mut descriptors: FileDescriptorSet, out_dir: &Path) -> io::Result<()> {
    descriptors
        .file
        .retain(|file| file.name().ends_with("transaction.proto"));
    let file = &mut descriptors.file[0];
    for method in &mut file.service[0].method {
        method.input_type = Some(".txcoord.v1.Encoded".into());
    }
    // A Run can catch very many errors, and a decoded one takes several times its size.
    let caught_errors = (file.message_type.iter_mut())
        .filter(|message| message.name() == "StepResult")
        .flat_map(|message| &mut message.field)
        .filter(|field| field.name() == "error");
    for field in caught_errors {
        field.set_type(Type::Bytes);
        field.type_name = None;
    }

    let messages = file.message_type.iter().map(|message| message.name());
    let unchanged = messages
        .chain(file.enum_type.iter().map(|kind| kind.name()))
        .filter(|name| !HAND_WRITTEN.contains(name) && !GENERATED_AGAIN.contains(name));
    let places =
        (unchanged.map(|name| (name, "v1"))).chain(HAND_WRITTEN.map(|name| (name, "packed")));
    let mut builder = tonic_prost_build::configure()
        .out_dir(out_dir)
        .boxed(".txcoord.v1.Step.action.call");
    for (name, module) in places {
        builder = builder.extern_path(
            format!(".txcoord.v1.{name}"),
            format!("crate::{module}::{name}"),
        );
    }
    fs::create_dir_all(out_dir)?;
    builder.compile_fds(descriptors)
}
