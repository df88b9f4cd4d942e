//! The gRPC interface of the probbbc daemon. `probbbc/v1/probbbc.proto` is its reference.

/// The package `probbbc.v1`.
pub mod v1 {
    tonic::include_proto!("probbbc.v1");

    /// The encoded descriptors of the package and its imports, for server reflection.
    pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));
}
