//! Earlier releases, and the oldest Kubernetes and Helm. Each takes minutes to build the first time,
//! so these tests are ignored unless asked for.

mod estate;
mod oldest;
mod upgrade;
