//! The way to one node.

use crate::{
    Accepted, ConnectOptions, Consumer, Error, ErrorKind, Member, Message, ReceiveOptions,
    SendOptions, Ticket, Tickets,
    connection::{self, Connection},
    outbox::{Outbox, Route},
    replies::Replies,
};
use snaptree_proto::v1::{ListMembersRequest, ListMembersResponse, SendRequest};
use std::{sync::Arc, time::Duration};
use tokio::{sync::OnceCell, time::timeout};
use tokio_util::sync::DropGuard;
use tonic::{Status, transport::Channel};

const CONNECT_PATIENCE: Duration = Duration::from_secs(15);

/// Cheap to clone. When the last clone is dropped, what is unanswered is given up, so
/// [`flush`](Self::flush) first.
#[derive(Clone)]
pub struct Client(Arc<Shared>);

struct Shared {
    outbox: Arc<Outbox>,
    replies: OnceCell<Replies>,
    _closer: DropGuard,
}

/// Sends to one destination with the same options, which is a little cheaper.
pub struct Sender {
    client: Client,
    route: Route,
}

/// Connects to a node's `Messaging` listener at `host:port`, without TLS or a token.
pub async fn connect(address: &str) -> Result<Client, Error> {
    ConnectOptions::default().connect(address).await
}

impl ConnectOptions {
    /// It fails if the node cannot be reached now. Later breaks are mended unasked.
    pub async fn connect(&self, address: &str) -> Result<Client, Error> {
        let client = Client::new(connection::channel(address, self)?, self.token.as_deref())?;
        let silence = |_| Status::unavailable(format!("{address} does not answer"));
        timeout(CONNECT_PATIENCE, client.check())
            .await
            .map_err(silence)??;
        Ok(client)
    }
}

impl Client {
    /// On a channel of your own making. It makes no call yet.
    pub fn new(channel: Channel, token: Option<&str>) -> Result<Self, Error> {
        let outbox = Arc::new(Outbox::new(Connection::new(channel, token)?));
        Ok(Self(Arc::new(Shared {
            _closer: outbox.closed.clone().drop_guard(),
            replies: OnceCell::new(),
            outbox,
        })))
    }

    /// Whether the node answers, and takes the token.
    pub async fn check(&self) -> Result<(), Error> {
        let nothing = snaptree_proto::v1::AckRequest::default();
        match self.roster().await {
            Err(error) if error.kind() == ErrorKind::Unsupported => Ok(self
                .0
                .outbox
                .connection
                .generated()
                .ack(nothing)
                .await
                .map(drop)?),
            other => other.map(drop),
        }
    }

    /// Returns at once, unless 4 MiB wait for that destination and channel, or 64 MiB in all.
    pub async fn send(&self, to: &str, payload: impl AsRef<[u8]>) -> Ticket {
        self.send_with(to, payload, &SendOptions::default()).await
    }

    pub async fn send_with(
        &self,
        to: &str,
        payload: impl AsRef<[u8]>,
        options: &SendOptions,
    ) -> Ticket {
        let route = self.0.outbox.route(to, options);
        self.0.outbox.push(&route, payload.as_ref(), "").await
    }

    pub fn sender(&self, to: &str, options: &SendOptions) -> Sender {
        Sender {
            client: self.clone(),
            route: self.0.outbox.route(to, options),
        }
    }

    /// A message for each.
    pub async fn send_to_many(
        &self,
        to: &[impl AsRef<str>],
        payload: impl AsRef<[u8]>,
        options: &SendOptions,
    ) -> Vec<Ticket> {
        let mut tickets = Vec::new();
        for destination in to {
            tickets.push(
                self.send_with(destination.as_ref(), &payload, options)
                    .await,
            );
        }
        tickets
    }

    /// To each of [`Self::others`].
    pub async fn send_to_all(
        &self,
        payload: impl AsRef<[u8]>,
        options: &SendOptions,
    ) -> Result<Vec<Ticket>, Error> {
        Ok(self
            .send_to_many(&self.others().await?, payload, options)
            .await)
    }

    /// One attempt, apart from any line, which a full outbox refuses. `key` may be empty.
    pub async fn try_send(
        &self,
        to: &str,
        payload: impl AsRef<[u8]>,
        key: &str,
        options: &SendOptions,
    ) -> Result<Accepted, Error> {
        if options.needs_new_node() {
            self.roster().await?;
        }
        let request = SendRequest {
            destination: to.to_owned(),
            payload: payload.as_ref().to_vec().into(),
            channel: options.channel.clone(),
            idempotency_key: key.to_owned(),
            headers: options.headers.clone(),
            ttl_ms: options.ttl_ms(),
            urgent: options.urgent,
            confirm_channel: options.confirm_channel.clone(),
        };
        let sent = self
            .0
            .outbox
            .connection
            .generated()
            .send(request)
            .await?
            .into_inner();
        Ok(Accepted {
            id: sent.id,
            duplicate: sent.duplicate,
        })
    }

    /// Waits until the node has answered for all that was sent so far, however long it is down.
    /// Gives the first refusal since the last flush.
    pub async fn flush(&self) -> Result<(), Error> {
        self.0.outbox.flush().await
    }

    /// Sends a message, and awaits its consumer's [`Message::reply`].
    pub async fn request(
        &self,
        to: &str,
        payload: impl AsRef<[u8]>,
        options: impl Into<SendOptions>,
        patience: Duration,
    ) -> Result<Message, Error> {
        let exchange = async {
            let replies = self
                .0
                .replies
                .get_or_try_init(|| Replies::open(&self.0.outbox))
                .await?;
            let mut options = options.into();
            let mut awaited = replies.expect(&mut options, patience);
            self.send_with(to, payload, &options).await.result().await?;
            awaited.reply().await
        };
        let silence = |_| Status::deadline_exceeded(format!("no reply from {to} in {patience:?}"));
        timeout(patience, exchange).await.map_err(silence)?
    }

    /// Consumes a channel: `""` for the default one, or [`ReceiveOptions`].
    pub async fn receive(&self, options: impl Into<ReceiveOptions>) -> Result<Consumer, Error> {
        let mut consumer = self.receive_lazily(options);
        consumer.subscribe().await?;
        Ok(consumer)
    }

    /// The same for a node that may be down just now.
    pub fn receive_lazily(&self, options: impl Into<ReceiveOptions>) -> Consumer {
        Consumer::new(&self.0.outbox, Some(self.clone()), options.into())
    }

    pub async fn members(&self) -> Result<Vec<Member>, Error> {
        Ok(self.roster().await?.members)
    }

    /// The members but this node, and those that are leaving.
    pub async fn others(&self) -> Result<Vec<String>, Error> {
        let ListMembersResponse { members, node, .. } = self.roster().await?;
        Ok(members
            .into_iter()
            .filter(|it| it.name != node && !it.leaving)
            .map(|it| it.name)
            .collect())
    }

    async fn roster(&self) -> Result<ListMembersResponse, Error> {
        match self
            .0
            .outbox
            .connection
            .generated()
            .list_members(ListMembersRequest::default())
            .await
        {
            Err(status) if status.code() == tonic::Code::Unimplemented => {
                Err(Error::too_old("list of members, headers or terms"))
            }
            other => Ok(other?.into_inner()),
        }
    }
}

impl Sender {
    /// As [`Client::send`].
    pub async fn send(&self, payload: impl AsRef<[u8]>) -> Ticket {
        self.send_keyed(payload, "").await
    }

    /// With an idempotency key, which also outlasts a restart of this program.
    pub async fn send_keyed(&self, payload: impl AsRef<[u8]>, key: &str) -> Ticket {
        self.client
            .0
            .outbox
            .push(&self.route, payload.as_ref(), key)
            .await
    }

    /// As [`send`](Self::send) for each in turn, but cheaper. Each is a message of its own, and may
    /// be refused alone. If the future is dropped, the first few may have been sent.
    pub async fn send_batch(&self, payloads: &[impl AsRef<[u8]>]) -> Tickets {
        let payloads = Vec::from_iter(payloads.iter().map(AsRef::as_ref));
        self.client.0.outbox.push_all(&self.route, &payloads).await
    }
}
