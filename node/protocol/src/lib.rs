//! Snap-stabilizing message forwarding on trees: the rules, the routing, the spanning tree and the
//! link sessions.
//!
//! This crate has no I/O, clock or source of randomness. A *driver* (the node's core, or the
//! checker) owns a [`Node`], hands it snapshots and fires its rules one at a time. Every value
//! of a `Node`'s [`State`] and [`Routing`] is legal input: a fault may have written it.
//!
//! The driver's duties:
//! - A view never goes back in time. [`link::Gate`], [`link::Session`] and [`Reading`] see to that.
//! - [`Fresh`] values do not repeat.
//! - Every buffer with an enabled rule is stepped in the end. [`Agenda`] finds them.
//! - Snapshots are sent again and routing is refreshed now and then, since nothing else mends a
//!   corrupted view or table.
//! - To survive crashes, a step is stored, together with what it did to the [`HigherLayer`],
//!   before any snapshot, reply or delivery reveals it.

mod agenda;
mod census;
pub mod fault;
#[doc(hidden)]
pub mod flaw;
mod frame;
mod higher_layer;
pub mod link;
mod mark;
mod node;
mod path;
mod reading;
mod routing;
mod rule;
mod rules;

pub use agenda::Agenda;
pub use census::{Census, MAX_MEMBERS};
pub use frame::{Colour, Frame, Fresh, Input, LinkId, NodeId};
pub use higher_layer::{HigherLayer, Queue};
pub use mark::{Mark, Phase, Rank, Role, Token};
pub use node::{Buffer, Identity, Link, Node, State, View};
pub use path::Path;
pub use reading::{Dial, Reading};
pub use routing::{Advert, NodeSet, Routing};
pub use rule::Rule;
pub use rules::{Firing, Source, Sources};
