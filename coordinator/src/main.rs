//! The `txcoord` binary. `lib.rs` has the map.

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    txcoord::main()
}
