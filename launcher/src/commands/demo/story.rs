//! The demo's words. Every figure in them was measured in this run.

use super::{Changes, Report, Sending};
use crate::{
    faults::Broken,
    ledger::Tally,
    output::{self, count, duration, number},
    tree_args::Mesh,
};
use std::{fmt::Display, io::Result, time::Duration};

pub struct Story {
    pub is_told: bool,
    pub pauses: bool,
}

impl Story {
    pub async fn pause(&self) -> Result<()> {
        if !self.pauses {
            return Ok(());
        }
        self.say("\n   (Press Enter to go on.)")?;
        // A thread that the runtime does not wait for, so that Ctrl-C still ends the demo.
        let (entered, wait) = tokio::sync::oneshot::channel();
        std::thread::spawn(move || entered.send(std::io::stdin().read_line(&mut String::new())));
        wait.await.unwrap_or(Ok(0)).map(drop)
    }

    pub fn tree(&self, mesh: &Mesh, pids: &[Option<u32>]) -> Result<()> {
        let tree = &mesh.tree;
        self.say(format_args!(
            "1. A tree of {}. Each is a process that talks only to its neighbours, and\n   \
             forwards with two buffers per link and one spare.\n",
            count(tree.len() as u64, "node")
        ))?;
        self.detail(
            tree.draw(|node| pids[node].map_or(String::new(), |pid| format!("pid {pid}"))),
        )?;
        match mesh.spares.is_empty() {
            true => Ok(()),
            false => self.detail(format_args!(
                "These links stand by: {}.",
                mesh.spares_in_words()
            )),
        }
    }

    pub fn corruption(&self, report: &Report, hold: Duration) -> Result<()> {
        self.say(
            "\n2. Every node's buffers and routing table are overwritten with random values.",
        )?;
        self.detail(format_args!(
            "The damage (seed {}): {}.\nThe routes are kept wrong for {}.",
            report.seed,
            report.corruption,
            duration(hold)
        ))
    }

    pub fn sending(&self, total: u64, is_to_all: bool) -> Result<()> {
        let whom = if is_to_all {
            "every other"
        } else {
            "many others"
        };
        self.say(format_args!(
            "\n3. With no pause for repairs, every node sends to {whom}: {}.",
            count(total, "message")
        ))
    }

    pub fn accepted(&self, sending: &Sending) -> Result<()> {
        let accepted = number(sending.accepted);
        match sending.wrong_routes {
            0 => self.detail("No route was wrong any more when the nodes were asked."),
            1 => self.detail(format_args!(
                "{accepted} were accepted while 1 route was still wrong."
            )),
            wrong => self.detail(format_args!(
                "{accepted} were accepted while {} routes were still wrong.",
                number(wrong as u64)
            )),
        }
    }

    pub fn arrived(&self, tally: &Tally, elapsed: Duration) -> Result<()> {
        let (delivered, elapsed) = (number(tally.delivered), duration(elapsed));
        match tally.lost {
            0 => self.detail(format_args!("All {delivered} had arrived after {elapsed}.")),
            _ => self.detail(format_args!(
                "Only {delivered} had arrived after {elapsed}."
            )),
        }
    }

    pub fn deadlocks(&self, has_links: bool) -> Result<()> {
        self.say(match has_links {
            true => {
                "\n4. So few buffers can deadlock: a ring of them, all full, each waiting for the\n   \
                 next. A token then finds the ring, and makes room through a spare buffer (EXT)."
            }
            false => "\n4. A tree of one node has no link on which to plant a deadlock.",
        })
    }

    pub fn deadlock(&self, path: &[String], broken: Option<&Broken>) -> Result<()> {
        match broken {
            Some(broken) => self.detail(broken),
            None => self.detail(format_args!(
                "The one on {} was NOT broken.",
                path.join(" - ")
            )),
        }
    }

    pub fn ledger(&self, report: &Report) -> Result<()> {
        let planted: usize = report.deadlocks.iter().map(|broken| broken.frames).sum();
        self.say(format_args!(
            "\n5. The ledger, kept outside the nodes, with the {planted} planted messages:\n"
        ))?;
        self.detail(report.ledger)
    }

    pub fn joined(&self, name: &str, parent: &str, took: Duration) -> Result<()> {
        self.say("\n6. The tree changes while it runs. No node is restarted.")?;
        let took = duration(took);
        self.detail(format_args!(
            "{name} joined under {parent}, and all could reach it after {took}."
        ))
    }

    pub fn changed(&self, changes: &Changes, partner: &str) -> Result<()> {
        let (name, tally) = (&changes.joined, &changes.ledger);
        self.detail(format_args!(
            "It and {partner} sent to each other at full speed."
        ))?;
        if let Some([a, b]) = &changes.cut {
            self.detail(format_args!(
                "The link {a} - {b} was cut for good, and a spare took over."
            ))?;
        }
        if let Some(parent) = &changes.moved_to {
            self.detail(format_args!("Meanwhile {name} moved under {parent}."))?;
        }
        let [sent, lost, repeated] = [tally.sent, tally.lost, tally.duplicated].map(number);
        self.detail(format_args!(
            "Of {sent} messages, {lost} were lost and {repeated} came twice."
        ))
    }

    pub fn ending(&self, report: &Report) -> Result<()> {
        let elapsed = duration(Duration::from_millis(report.elapsed_ms as u64));
        match report.passed {
            true => self.say(format_args!(
                "\nEvery message sent after the corruption was delivered exactly once.\n\
                 That took {elapsed}, and the nodes are stopped. To run a tree of your own:\n\
                 snaptree up --tree binary:7 --detach"
            )),
            false => self.say(format_args!(
                "\nFAILED: the promise was not kept. Please report it, with --seed {}.",
                report.seed
            )),
        }
    }

    fn detail(&self, text: impl Display) -> Result<()> {
        let text = text.to_string();
        text.lines()
            .try_for_each(|line| self.say(format_args!("   {line}")))
    }

    fn say(&self, text: impl Display) -> Result<()> {
        if self.is_told {
            output::line(text)
        } else {
            Ok(())
        }
    }
}
