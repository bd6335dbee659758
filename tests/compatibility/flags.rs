//! Every command, flag and listed value in the released `--help` exists in the current build.

use std::collections::BTreeSet;

use crate::assert_names_preserved;
use crate::harness::capture_stdout;

#[test]
fn preserves_released_commands_flags_and_values() {
    assert_names_preserved("simulate --workload = churn", |build| {
        let help = capture_stdout(&mut build.to_command(&["--help"]));
        let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1);
        let listed =
            listed.take_while(|line| !line.is_empty()).filter(|line| count_indent(line) == 2);
        let commands = listed.filter_map(|line| line.split_whitespace().next());
        let mut names = parse_help_entries("closer", &help);
        for command in commands.filter(|command| *command != "help") {
            names.extend(parse_help_entries(
                command,
                &capture_stdout(&mut build.to_command(&[command, "--help"])),
            ));
        }
        names
    });
}

/// Returns each flag and argument in `help`, whether it takes a value, and its possible values.
pub fn parse_help_entries(command: &str, help: &str) -> BTreeSet<String> {
    let (mut names, mut subject) = (BTreeSet::new(), String::new());
    let mut arguments = 0;
    for line in help.lines() {
        let text = line.trim_start();
        let is_entry = (2..=6).contains(&count_indent(line));
        if is_entry && text.starts_with('-') {
            let syntax = text.split("  ").next().unwrap();
            let value = if syntax.contains('<') { " VALUE" } else { "" };
            for flag in syntax.split([' ', ',']).filter(|word| word.starts_with('-')) {
                subject = format!("{command} {flag}");
                names.insert(format!("{subject}{value}"));
            }
        } else if is_entry && text.starts_with(['<', '[']) {
            arguments += 1;
            subject = format!("{command} argument {arguments}");
            names.insert(subject.clone());
        } else if let Some((value, _)) =
            text.strip_prefix("- ").and_then(|item| item.split_once(':'))
        {
            names.insert(format!("{subject} = {value}"));
        }
        if let Some((_, values)) = text.split_once("[possible values: ") {
            let values = values.trim_end_matches(']').split(", ");
            names.extend(values.map(|value| format!("{subject} = {value}")));
        }
    }
    names
}

fn count_indent(line: &str) -> usize {
    line.len() - line.trim_start().len()
}
