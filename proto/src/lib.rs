//! The gRPC interface of the probbbc daemon. `probbbc/v1/probbbc.proto` is its reference.
//!
//! # Example
//!
//! This builds the request that starts a run on the daemon's target `board`, and shows how a client sends it.
//!
//! ```
//! use probbbc_proto::v1::StartRunRequest;
//! use probbbc_proto::v1::run_service_client::RunServiceClient;
//! use prost::Message;
//!
//! let request = StartRunRequest {
//!     spec: r#"property = 'P<=0.01 [ F<=10 "crash" ]'"#.into(),
//!     target: "board".into(),
//!     ..StartRunRequest::default()
//! };
//! assert_eq!(StartRunRequest::decode(&request.encode_to_vec()[..])?, request);
//!
//! /// Gives the new run's id. `url` is `http://` and the address that `probbbc serve` prints.
//! async fn start(url: String, request: StartRunRequest) -> Result<String, Box<dyn std::error::Error>> {
//!     let mut client = RunServiceClient::connect(url).await?;
//!     let run = client.start_run(request).await?.into_inner().run;
//!     Ok(run.ok_or("the daemon sent no run")?.id)
//! }
//! # Ok::<(), prost::DecodeError>(())
//! ```

/// The package `probbbc.v1`.
pub mod v1 {
    tonic::include_proto!("probbbc.v1");

    /// The encoded descriptors of the package and its imports, for server reflection.
    pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));
}
