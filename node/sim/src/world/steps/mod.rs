//! Writes down what each step did to a node's variables, for `node/protocol/proof` to judge. A step
//! makes two lines of numbers, one for each of its models.

mod frames;
mod marks;
mod views;

use super::World;
use snaptree_protocol::{Rule, State};

#[derive(Clone, Debug, Default)]
pub(crate) struct Steps {
    pub lines: Vec<String>,
    used: frames::UsedColours,
    views: Option<views::Audit>,
}

pub(super) struct Variables {
    state: State,
    queued: frames::Queued,
    last_fresh: u64,
}

impl Steps {
    /// A fault makes false views, so they can be held to the neighbours' past only without one.
    pub fn new(is_faultless: bool) -> Self {
        Self {
            views: is_faultless.then(Default::default),
            ..Self::default()
        }
    }

    fn write(&mut self, model: &str, words: &[usize]) {
        let words = words.iter().map(|word| format!(" {word}"));
        self.lines
            .push(model.to_owned() + &String::from_iter(words));
    }
}

impl World {
    /// `None` unless steps are wanted.
    pub(super) fn variables(&mut self, at: usize) -> Option<Variables> {
        self.steps.as_ref()?;
        self.audit_views();
        Some(Variables {
            state: self.node(at).state.clone(),
            queued: self.queued_messages(at),
            last_fresh: self.last_fresh,
        })
    }

    pub(super) fn note_step(&mut self, at: usize, before: Variables, rule: Option<Rule>) {
        let (Some(after), Some(mut steps)) = (self.variables(at), self.steps.take()) else {
            return;
        };
        let has_evicted = rule == Some(Rule::Evict);
        let marks = marks::words(self.node(at), &before, &after, has_evicted);
        steps.write("marks", &marks);
        let frames = frames::words(self, at, (before, after), has_evicted, &mut steps.used);
        steps.write("frames", &frames);
        self.steps = Some(steps);
    }
}
