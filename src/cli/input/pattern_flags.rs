//! The flags with which an uploader says who may use a credential.
//!
//! `-x` and `-X` change how the names after them are read, so order matters,
//! which clap's derive cannot express.

use clap::error::ErrorKind;
use clap::{Arg, ArgAction, ArgMatches, Args, Command, FromArgMatches, value_parser};

use crate::base::text::Text;
use crate::protocol::Patterns;

const WHOLE_NAME: &str = "regex_dn_match";
const COMMON_NAME: &str = "match_cn_only";
const RETRIEVER: &str = "retrievable_by";
const RENEWER: &str = "renewable_by";
const TRUSTED_RETRIEVER: &str = "retrievable_by_cert";
const KEY_RETRIEVER: &str = "retrieve_key";
const ANY_RETRIEVER: &str = "allow_anonymous_retrievers";
const ANY_RENEWER: &str = "allow_anonymous_renewers";

#[derive(Clone, Debug, Default)]
pub struct PatternFlags(pub Patterns);

impl Args for PatternFlags {
    fn augment_args(command: Command) -> Command {
        let flag = |short, long, help| Arg::new(long).short(short).long(long).help(help);
        let name = |short, long, help| {
            flag(short, long, help)
                .action(ArgAction::Append)
                .value_name("NAME")
                .value_parser(value_parser!(Text))
        };
        let switch = |short, long, help| flag(short, long, help).action(ArgAction::SetTrue);
        // Each use needs a value of its own for clap to record where it stood.
        let mode = |short, long, help| {
            flag(short, long, help).action(ArgAction::Append).num_args(0).default_missing_value("")
        };
        command.args([
            name('r', RETRIEVER, "Let NAME get proxies with the passphrase"),
            name('R', RENEWER, "Let NAME renew proxies that it already holds"),
            name('Z', TRUSTED_RETRIEVER, "Let NAME get proxies by its certificate alone"),
            name('E', KEY_RETRIEVER, "Let NAME retrieve the credential itself, key included"),
            switch('a', ANY_RETRIEVER, "Let anybody with the passphrase get proxies")
                .conflicts_with(RETRIEVER),
            switch('A', ANY_RENEWER, "Let anybody who holds a proxy renew it")
                .conflicts_with(RENEWER),
            mode(
                'x',
                WHOLE_NAME,
                "Each NAME after this is a pattern for the whole certificate name",
            ),
            mode(
                'X',
                COMMON_NAME,
                "Each NAME after this is a pattern for the common name (the default)",
            ),
        ])
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl FromArgMatches for PatternFlags {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        // Keeping only one would silently shut the others out.
        let is_repeated =
            |flag: &&str| matches.get_many::<Text>(flag).is_some_and(|all| all.len() > 1);
        let names = [RETRIEVER, RENEWER, TRUSTED_RETRIEVER, KEY_RETRIEVER];
        if let Some(flag) = names.into_iter().find(is_repeated) {
            let advice =
                format!("--{flag} may be given only once; for several, write '(one|other)'");
            return Err(clap::Error::raw(ErrorKind::ArgumentConflict, advice));
        }
        let pattern = |flag| {
            let (name, position) = matches.get_one::<Text>(flag).zip(matches.index_of(flag))?;
            let last = |mode| {
                matches.indices_of(mode).into_iter().flatten().filter(|&at| at < position).max()
            };
            let prefix: &[u8] = if last(WHOLE_NAME) > last(COMMON_NAME) { b"" } else { b"*/CN=" };
            Some(Text::from([prefix, name.as_bytes()].concat()))
        };
        let anybody = |flag| matches.get_flag(flag).then(|| "*".into());
        Ok(Self(Patterns {
            retrievers: pattern(RETRIEVER).or(anybody(ANY_RETRIEVER)),
            renewers: pattern(RENEWER).or(anybody(ANY_RENEWER)),
            key_retrievers: pattern(KEY_RETRIEVER),
            trusted_retrievers: pattern(TRUSTED_RETRIEVER),
        }))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|flags| *self = flags)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mode_holds_for_the_names_after_it() {
        let line = "load -r a -x -R b -xZ c -X -E d".split(' ');
        let matches = PatternFlags::augment_args(Command::new("load")).get_matches_from(line);
        let PatternFlags(patterns) = PatternFlags::from_arg_matches(&matches).unwrap();
        let read: Vec<_> =
            patterns.fields().map(|(field, pattern)| format!("{field} {pattern}")).collect();
        assert_eq!(
            read,
            ["RETRIEVER */CN=a", "KEYRETRIEVERS */CN=d", "RETRIEVER_TRUSTED c", "RENEWER b"]
        );
    }
}
