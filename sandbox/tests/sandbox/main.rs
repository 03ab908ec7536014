//! The sandbox's own tests: a simulator that lets a mistake pass makes every other test worthless.

#![cfg(test)]

mod api;
mod controls;
mod edge;
mod node;
