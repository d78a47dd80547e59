//! Has the linker keep an idle node's code together, so that less of the program is resident.

use std::env;

fn main() {
    println!("cargo:rerun-if-changed=node-first.ld");
    let variable = |name| env::var(name).unwrap_or_default();
    // Not every linker reads such a script, so one that the user has chosen goes without.
    let has_own_linker = !variable("RUSTC_LINKER").is_empty()
        || variable("CARGO_ENCODED_RUSTFLAGS").contains("link");
    if variable("PROFILE") == "release"
        && variable("TARGET") == "x86_64-unknown-linux-gnu"
        && !has_own_linker
    {
        println!(
            "cargo:rustc-link-arg-bins=-T{}/node-first.ld",
            variable("CARGO_MANIFEST_DIR")
        );
    }
}
