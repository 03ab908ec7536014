//! Who may have what: slots under the limits, and hostnames.

mod admission;
mod intake;
mod ledger;
mod requests;

pub use admission::{Admission, Applicant, Claim, ClaimState, Claims, failed_until, restore};
pub use intake::Intake;
pub use ledger::{Ledger, Limits, Pool};
pub use requests::restore_requests;
