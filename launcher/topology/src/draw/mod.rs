//! Pictures of a tree. Names need no escaping: they hold only letters, digits, `-`, `_` and `.`.

mod dot;
mod svg;
mod text;
