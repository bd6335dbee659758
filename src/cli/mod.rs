//! The command line: one file per subcommand.

mod admin;
mod bars;
mod check;
mod client;
mod completions;
mod demo;
mod doctor;
mod drain;
mod explain;
mod inspect;
mod logging;
mod output;
mod plan;
mod process;
mod purge;
mod serve;
mod settings;
mod simulate;
mod status;
mod tail;
mod titles;
mod values;
mod warm;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

/// An edge caching proxy that makes videos start at once.
#[derive(Parser)]
#[command(name = "closer", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a slow origin, four nodes and simulated viewers, with no set-up
    Demo(demo::Args),
    /// Run one node in front of an origin
    Serve(Box<serve::Args>),
    /// Check a config file without starting anything
    Check(Box<check::Args>),
    /// Diagnose why a title would not be cached, and print a route that fixes it
    Doctor(doctor::Args),
    /// Show a summary of a running cluster
    Status(status::Args),
    /// List titles by their backhaul, traffic, starts or stalls
    Titles(titles::Args),
    /// Follow the requests of the whole cluster as they happen
    Tail(tail::Args),
    /// Explain why a URL or title is, or is not, cached
    Explain(explain::Args),
    /// Remove an object, a prefix or a title from every node
    Purge(purge::Args),
    /// Put a title's openings on every node, and pin them there for a time
    Warm(warm::Args),
    /// Take a node out of service, transferring its sole copies to its siblings
    Drain(drain::Args),
    /// Place a list of videos on caches, once
    Plan(plan::Args),
    /// Replay requests against placement policies and compare them
    Simulate(Box<simulate::Args>),
    /// Show the openings of a manifest or MP4 as the proxy derives them
    Inspect(inspect::Args),
    /// Print a completion script for a shell
    Completions(completions::Args),
}

/// Runs the command line of this process and returns its exit code.
pub fn run() -> ExitCode {
    let result = match Cli::parse().command {
        Command::Demo(args) => demo::run(args),
        Command::Serve(args) => serve::run(*args),
        Command::Check(args) => check::run(*args),
        Command::Doctor(args) => doctor::run(args),
        Command::Status(args) => status::run(args),
        Command::Titles(args) => titles::run(args),
        Command::Tail(args) => tail::run(args),
        Command::Explain(args) => explain::run(args),
        Command::Purge(args) => purge::run(args),
        Command::Warm(args) => warm::run(args),
        Command::Drain(args) => drain::run(args),
        Command::Plan(args) => plan::run(args),
        Command::Simulate(args) => simulate::run(*args),
        Command::Inspect(args) => inspect::run(args),
        Command::Completions(args) => completions::run(args, Cli::command()),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
