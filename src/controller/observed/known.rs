//! [`Observed`]: the cached value of one remote resource, and how certain that value is.
//!
//! A write with no reply makes the value unknown, until a read that began after the write settles it.

use crate::controller::time::Moment;

/// What a plan may assume about a resource.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Known<T> {
    /// The resource has not been read, or not since something may have changed it.
    Unknown,
    /// A write to the resource is in flight.
    Changing,
    Absent,
    Seen(T),
}

/// How a write ended.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum WriteOutcome {
    Done,
    /// The write had no effect.
    Refused,
    /// The write may have had an effect, or it showed that the cached value is wrong.
    Unsure,
}

#[derive(Clone, Debug)]
pub struct Observed<T> {
    last: Option<T>,
    /// The value that a write would have left, while the write's effect is not known.
    attempted: Option<Box<T>>,
    certainty: Certainty,
    is_changing: bool,
    /// A read that began before this is out of date.
    at: Moment,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Certainty {
    Unread,
    Read,
    Written,
    /// The value was known, and may have changed since.
    Invalidated,
}

impl<T> Default for Observed<T> {
    fn default() -> Self {
        Self::hinted(None)
    }
}

impl<T> Observed<T> {
    /// An unknown value, with what the previous leader recorded as a hint.
    pub fn hinted(last: Option<T>) -> Self {
        Self { last, attempted: None, certainty: Certainty::Unread, is_changing: false, at: Moment::default() }
    }

    /// A value that is known without a read, as after a write.
    pub fn sure(last: Option<T>, at: Moment) -> Self {
        Self { certainty: Certainty::Written, at, ..Self::hinted(last) }
    }

    pub fn get(&self) -> Known<&T> {
        match (self.certainty, &self.last) {
            _ if self.is_changing => Known::Changing,
            (Certainty::Unread | Certainty::Invalidated, _) => Known::Unknown,
            (_, Some(value)) => Known::Seen(value),
            (_, None) => Known::Absent,
        }
    }

    pub fn seen(&self) -> Option<&T> {
        if let Known::Seen(value) = self.get() { Some(value) } else { None }
    }

    pub fn is_sure(&self) -> bool {
        matches!(self.get(), Known::Seen(_) | Known::Absent)
    }

    pub fn is_unread(&self) -> bool {
        self.certainty == Certainty::Unread && !self.is_changing
    }

    /// The last known value, which may be out of date.
    pub fn last(&self) -> Option<&T> {
        self.last.as_ref()
    }

    /// Every value that the resource may have now, unless someone else has changed it.
    pub fn possible(&self) -> impl Iterator<Item = &T> {
        self.last.iter().chain(self.attempted.as_deref())
    }

    pub fn at(&self) -> Moment {
        self.at
    }

    /// Whether the value comes from a read that began at or after `since`.
    pub fn was_read_since(&self, since: Moment) -> bool {
        self.certainty == Certainty::Read && !self.is_changing && self.at >= since
    }

    /// Whether the result of a read that started at `began` would be accepted.
    pub fn accepts_read(&self, began: Moment) -> bool {
        !self.is_changing && began >= self.at
    }

    /// Stores the result of a read, unless that result is out of date.
    pub fn read(&mut self, value: Option<T>, began: Moment) {
        if self.accepts_read(began) {
            *self = Self { certainty: Certainty::Read, ..Self::sure(value, began) };
        }
    }

    /// Changes the value in place, for a write whose whole effect is known.
    pub fn amend(&mut self, change: impl FnOnce(&mut T)) {
        if let Some(value) = &mut self.last {
            change(value);
        }
    }

    /// Makes the value unknown until it is read again.
    pub fn invalidate(&mut self, now: Moment) {
        if self.certainty != Certainty::Unread {
            self.certainty = Certainty::Invalidated;
        }
        self.at = now;
    }

    pub fn begin_write(&mut self, attempted: Option<T>) {
        self.is_changing = true;
        self.attempted = attempted.map(Box::new);
    }

    pub fn end_write(&mut self, outcome: WriteOutcome, now: Moment) {
        self.is_changing = false;
        match outcome {
            WriteOutcome::Done => *self = Self::sure(self.attempted.take().map(|value| *value), now),
            WriteOutcome::Refused => self.attempted = None,
            WriteOutcome::Unsure => {
                self.certainty = Certainty::Invalidated;
                self.at = now;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::controller::time::seconds;

    #[test]
    fn only_a_read_that_began_after_a_write_ended_settles_it() {
        let (mut value, at) = (Observed::sure(Some("old"), Moment::default()), |second| Moment(seconds(second)));
        value.begin_write(Some("new"));
        value.read(None, at(1));
        assert_eq!(value.get(), Known::Changing);

        value.end_write(WriteOutcome::Unsure, at(3));
        value.read(Some("old"), at(2));
        assert_eq!((value.get(), value.possible().count()), (Known::Unknown, 2));
        value.read(Some("new"), at(4));
        assert_eq!((value.get(), value.possible().count()), (Known::Seen(&"new"), 1));
    }
}
