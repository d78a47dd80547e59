//! Frames, and the values that name nodes, links and copies.

use bytes::Bytes;

/// A name's number. It means something only inside one process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId(pub u32);

impl NodeId {
    /// Stands for any name that is not a member's.
    pub const STRANGER: Self = Self(u32::MAX);

    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// A link's position among its node's neighbours.
pub type LinkId = usize;

/// Tells one write to an OUT buffer from every other.
pub type Colour = u64;

/// A source of values that occur nowhere else: colours, nonces, seals and offer ids.
pub trait Fresh {
    fn fresh(&mut self) -> u64;
}

impl<F: FnMut() -> u64> Fresh for F {
    fn fresh(&mut self) -> u64 {
        self()
    }
}

/// What one buffer holds: the paper's (m, d, c). The rules compare frames by colour only.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Frame {
    pub destination: NodeId,
    pub colour: Colour,
    /// A batch of messages, which the rules never look into.
    pub body: Bytes,
}

/// The content of an IN buffer.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub enum Input {
    #[default]
    Empty,
    /// The colour of a frame that moved on before its sender erased the original.
    Husk(Colour),
    Loaded(Frame),
}

impl Input {
    pub fn colour(&self) -> Option<Colour> {
        match self {
            Self::Empty => None,
            Self::Husk(colour) => Some(*colour),
            Self::Loaded(frame) => Some(frame.colour),
        }
    }

    pub fn frame(&self) -> Option<&Frame> {
        match self {
            Self::Loaded(frame) => Some(frame),
            Self::Empty | Self::Husk(_) => None,
        }
    }
}

impl From<Option<Frame>> for Input {
    fn from(frame: Option<Frame>) -> Self {
        frame.map_or(Self::Empty, Self::Loaded)
    }
}
