//! A body on its way to the visitor. Its end frees the app's connection for another request.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use hyper::body::{Body, SizeHint};

use super::{
    app::Connection,
    payload::{Error, Next, Payload, progress},
};
use crate::cli::traffic::Recording;

pub struct ResponseBody {
    payload: Payload,
    recording: Recording,
    connection: Option<Connection>,
}

impl ResponseBody {
    pub fn new(payload: Payload, recording: Recording, connection: Option<Connection>) -> Self {
        Self { payload, recording, connection }
    }
}

impl Body for ResponseBody {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Next> {
        let next = ready!(Pin::new(&mut self.payload).poll_frame(cx));
        let (data, ended) = progress(&next, &self.payload);
        self.recording.data(data);
        if ended {
            self.recording.end();
        } else if let Some(Err(error)) = &next {
            self.recording.fail(format!("The app broke off its response: {error}."));
        }
        Poll::Ready(next)
    }

    fn is_end_stream(&self) -> bool {
        self.payload.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.payload.size_hint()
    }
}

impl Drop for ResponseBody {
    fn drop(&mut self) {
        // Closing the connection is how the app learns that its visitor has left.
        if let Some(connection) = self.connection.take().filter(|_| self.recording.has_ended()) {
            connection.keep();
        }
    }
}
