//! What a sender holds until the node has answered.

use crate::Error;
use snaptree_proto::v1::SendResult;
use std::sync::Arc;
use tokio::sync::SetOnce;
use tonic::Status;

/// To one batch.
pub(crate) type Answer = Arc<SetOnce<Results>>;
type Results = Result<Vec<SendResult>, Error>;
/// Consecutive messages of one batch: the first, and their number.
pub(crate) type Run = (Ticket, usize);

/// Stands for a message until the node has answered. It may be dropped.
#[derive(Clone)]
pub struct Ticket {
    pub(crate) answer: Answer,
    pub(crate) index: usize,
    pub(crate) has_key: bool,
}

/// The same for several: those of a [`send_batch`](crate::Sender::send_batch), or any that were
/// collected.
#[derive(Clone)]
pub struct Tickets(pub(crate) Vec<Run>);

/// The node has taken responsibility.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Accepted {
    /// As the consumer sees it. Rarely, after a reconnection, it is not known and 0.
    pub id: u64,
    /// Its idempotency key was known, so nothing was sent.
    pub duplicate: bool,
}

impl Ticket {
    pub async fn result(&self) -> Result<Accepted, Error> {
        let results = match self.answer.get() {
            Some(results) => results,
            None => self.answer.wait().await,
        };
        self.read(results, 0)
    }

    /// For the message that is `offset` after this one.
    #[inline]
    fn read(&self, results: &Results, offset: usize) -> Result<Accepted, Error> {
        let result = &results.as_ref().map_err(Error::clone)?[self.index + offset];
        refusal(result).map_or(
            Ok(Accepted {
                id: result.id,
                duplicate: result.duplicate && self.has_key,
            }),
            Err,
        )
    }
}

impl Tickets {
    /// Waits for all, and gives each message's result, in order.
    pub async fn results(&self) -> impl Iterator<Item = Result<Accepted, Error>> {
        // Answers mostly come in order, so this sleeps once.
        for (first, _) in self.0.iter().rev().filter(|it| !it.0.answer.initialized()) {
            first.answer.wait().await;
        }
        let answered = (self.0.iter()).filter_map(|run| Some((run, run.0.answer.get()?)));
        answered.flat_map(|((first, count), results)| {
            (0..*count).map(|offset| first.read(results, offset))
        })
    }
}

impl FromIterator<Ticket> for Tickets {
    fn from_iter<I: IntoIterator<Item = Ticket>>(tickets: I) -> Self {
        Self(tickets.into_iter().map(|ticket| (ticket, 1)).collect())
    }
}

#[inline]
pub(crate) fn refusal(result: &SendResult) -> Option<Error> {
    (result.code != 0).then(|| Status::new(result.code.into(), &result.error).into())
}
