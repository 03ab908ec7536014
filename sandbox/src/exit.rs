//! Exit statuses.

use std::{
    os::unix::process::ExitStatusExt,
    process::{ExitCode, ExitStatus},
};

pub const INTERRUPTED: u8 = 130;

/// The status as a shell would report it.
pub fn status_number(status: ExitStatus) -> i32 {
    status.code().unwrap_or_else(|| 128 + status.signal().unwrap_or_default())
}

pub fn exit_code(status: ExitStatus) -> ExitCode {
    u8::try_from(status_number(status)).map_or(ExitCode::FAILURE, ExitCode::from)
}
