use clap::Parser;
use snaptree::{commands::Cli, exit};
use std::process::ExitCode;

fn main() -> ExitCode {
    keep_freed_memory();
    exit::code(Cli::parse().run())
}

/// glibc gives freed memory back to the kernel once there is twice the largest block it has seen
/// freed, so every frame would be paged in anew. Freeing one untouched block raises that mark.
fn keep_freed_memory() {
    drop(std::hint::black_box(Vec::<u8>::with_capacity(6 << 20)));
}
