//! The gRPC interface of the probbbc daemon.
