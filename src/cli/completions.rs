//! `closer completions`.

use clap_complete::Shell;

const EXAMPLES: &str = "\
Examples:
  closer completions bash > ~/.local/share/bash-completion/completions/closer
  closer completions zsh > \"${fpath[1]}/_closer\"
  closer completions fish > ~/.config/fish/completions/closer.fish";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Args {
    /// The target shell
    #[arg(ignore_case = true)]
    shell: Shell,
}

pub(super) fn run(args: Args, mut command: clap::Command) -> anyhow::Result<()> {
    // Generate into a buffer: the generator panics on a write error, such as a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut command, "closer", &mut script);
    super::output::print_text(String::from_utf8_lossy(&script))
}
