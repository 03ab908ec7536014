//! Wraps request and response bodies, so that a [`Recording`] sees each chunk as it streams past.

use hyper::body::Body as _;

use crate::{
    cli::traffic::Recording,
    forward::{Body, tap},
};

pub fn request(body: Body, recording: &Recording) -> Body {
    if body.is_end_stream() {
        return body;
    }
    let upload = recording.request_tap();
    tap(body, move |chunk| match chunk {
        Ok((data, ended)) => upload.data(data, ended),
        Err(_) => upload.mark_lost(),
    })
}

pub fn response(body: Body, mut recording: Recording) -> Body {
    tap(body, move |chunk| match chunk {
        Ok((data, ended)) => {
            recording.data(data);
            if ended {
                recording.end();
            }
        }
        Err(error) => recording.fail(format!("The app broke off its response: {error}.")),
    })
}
