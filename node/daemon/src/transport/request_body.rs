//! A call's request as its handler reads it. The client may send more only as the handler does.

use super::Account;
use crate::seldom::seldom;
use axum::{BoxError, body::Body};
use bytes::{Bytes, BytesMut};
use futures_util::stream;
use h2::{FlowControl, RecvStream};
use http_body_util::StreamBody;
use hyper::body::Frame;
use parking_lot::Mutex;
use std::collections::VecDeque;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use tonic::Status;

/// Smaller pieces that have to wait are joined, since each would cost far more than its bytes.
const SMALL_BYTES: usize = 4 << 10;

type Polled = Poll<Option<Result<Bytes, BoxError>>>;

/// What is unread stays with HTTP/2. It serves for an answer too, whose trailers say how it ended.
pub(super) fn direct(mut stream: RecvStream) -> Body {
    let frames = move |context: &mut Context| match ready!(stream.poll_data(context)) {
        Some(data) => {
            if let Ok(data) = &data {
                // The stream may have closed.
                let _ = stream.flow_control().release_capacity(data.len());
            }
            Poll::Ready(Some(data.map(Frame::data)))
        }
        None => (stream.poll_trailers(context).map(Result::transpose)).map_ok(Frame::trailers),
    };
    Body::new(StreamBody::new(stream::poll_fn(frames)))
}

/// What is unread is taken from HTTP/2 at once, and counted. The future does that, and ends if the
/// meter drops the call.
pub(super) fn metered(
    mut stream: RecvStream,
    account: Account,
) -> (Body, impl Future<Output = ()>) {
    let backlog = Arc::new(Mutex::new(Backlog {
        pieces: VecDeque::new(),
        joined: BytesMut::new(),
        end: None,
        window: stream.flow_control().clone(),
        reader: None,
    }));
    let shared = backlog.clone();
    let fill = async move {
        let drain = async {
            let end = loop {
                match stream.data().await {
                    Some(Ok(data)) => {
                        account.add(data.len());
                        backlog.lock().push(data);
                    }
                    Some(Err(error)) => break Err(Status::from_error(error.into())),
                    None => break Ok(()),
                }
            };
            backlog.lock().finish(end);
            std::future::pending().await
        };
        let refusal = tokio::select! {
            biased;
            refusal = seldom(account.dropped()) => refusal,
            never = drain => never,
        };
        let mut backlog = backlog.lock();
        (backlog.pieces, backlog.joined) = Default::default();
        backlog.finish(Err(refusal));
    };
    let frames = move |context: &mut Context| shared.lock().poll(context).map_ok(Frame::data);
    (Body::new(StreamBody::new(stream::poll_fn(frames))), fill)
}

struct Backlog {
    pieces: VecDeque<Bytes>,
    /// It comes after them.
    joined: BytesMut,
    end: Option<Result<(), Status>>,
    window: FlowControl,
    reader: Option<Waker>,
}

impl Backlog {
    fn push(&mut self, data: Bytes) {
        if data.len() < SMALL_BYTES && !(self.pieces.is_empty() && self.joined.is_empty()) {
            self.joined.extend_from_slice(&data);
        } else {
            let joined = self.take_joined();
            self.pieces.extend(joined.into_iter().chain([data]));
        }
        self.reader.take().into_iter().for_each(Waker::wake);
    }

    fn finish(&mut self, end: Result<(), Status>) {
        self.end = Some(end);
        self.reader.take().into_iter().for_each(Waker::wake);
    }

    fn take_joined(&mut self) -> Option<Bytes> {
        (!self.joined.is_empty()).then(|| std::mem::take(&mut self.joined).freeze())
    }

    fn poll(&mut self, context: &Context) -> Polled {
        if let Some(data) = self.pieces.pop_front().or_else(|| self.take_joined()) {
            // The stream may have closed.
            let _ = self.window.release_capacity(data.len());
            return Poll::Ready(Some(Ok(data)));
        }
        match &self.end {
            Some(end) => Poll::Ready(end.clone().err().map(|status| Err(status.into()))),
            None => {
                self.reader = Some(context.waker().clone());
                Poll::Pending
            }
        }
    }
}
