//! Types and stubs generated from txcoord's `.proto` files.

/// The `txcoord.v1` package.
#[allow(clippy::large_enum_variant)]
pub mod v1 {
    tonic::include_proto!("txcoord.v1");
}

#[doc(hidden)]
pub mod packed;

/// An encoded `FileDescriptorSet` of every file, for gRPC reflection.
pub const FILE_DESCRIPTOR_SET: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

/// The `google.rpc.ErrorInfo` domain of every txcoord error.
pub const ERROR_DOMAIN: &str = "txcoord";

/// The header in which a service passes `Scope.context` to the services it calls.
pub const CONTEXT_HEADER: &str = "txcoord-context";
