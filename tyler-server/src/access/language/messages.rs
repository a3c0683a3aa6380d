//! The Fluent files in `locales`, which are part of the binary. A language's are parsed when it is first used.

use std::sync::OnceLock;

use fluent_bundle::concurrent::FluentBundle;
use fluent_bundle::{FluentArgs, FluentResource, FluentValue};

use super::Language;
use crate::access::time::{Seconds, largest_units};

/// A value for one of a message's variables. Only a number can choose a plural form.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Argument {
    Text(String),
    Number(u64),
    /// Put into words in the message's language.
    Duration(Seconds),
}

macro_rules! arguments {
    ($($kind:ty => $convert:expr,)*) => {$(
        impl From<$kind> for Argument {
            fn from(value: $kind) -> Self {
                $convert(value)
            }
        }
    )*};
}

arguments! {
    String => Self::Text,
    &String => |text: &String| Self::Text(text.clone()),
    &str => |text: &str| Self::Text(text.into()),
    u64 => Self::Number,
    usize => |number| Self::Number(number as u64),
}

macro_rules! files_of {
    ($code:literal) => {
        &[
            include_str!(concat!("../../../locales/", $code, "/access.ftl")),
            include_str!(concat!("../../../locales/", $code, "/devices.ftl")),
            include_str!(concat!("../../../locales/", $code, "/frame.ftl")),
            include_str!(concat!("../../../locales/", $code, "/mail.ftl")),
            include_str!(concat!("../../../locales/", $code, "/oidc.ftl")),
            include_str!(concat!("../../../locales/", $code, "/passkeys.ftl")),
            include_str!(concat!("../../../locales/", $code, "/refusals.ftl")),
            include_str!(concat!("../../../locales/", $code, "/requests.ftl")),
            include_str!(concat!("../../../locales/", $code, "/sign-in.ftl")),
            include_str!(concat!("../../../locales/", $code, "/time.ftl")),
            include_str!(concat!("../../../locales/", $code, "/way-back.ftl")),
        ]
    };
}

impl Language {
    /// A message as plain text. Tests hold the code and every language to the same messages and variables.
    pub fn message(self, id: &str, arguments: &[(&str, Argument)]) -> String {
        let bundle = self.bundle();
        let Some(pattern) = bundle.get_message(id).and_then(|message| message.value()) else { return id.into() };
        let values = arguments.iter().map(|(name, argument)| match argument {
            Argument::Text(text) => (*name, FluentValue::from(text.as_str())),
            Argument::Number(number) => (*name, FluentValue::from(number)),
            Argument::Duration(duration) => (*name, FluentValue::from(self.duration(*duration))),
        });
        bundle.format_pattern(pattern, Some(&values.collect::<FluentArgs>()), &mut Vec::new()).into_owned()
    }

    /// The two largest units, such as `1 hour 30 minutes`.
    pub fn duration(self, duration: Seconds) -> String {
        let part =
            |(count, unit): (u64, &str)| self.message("duration", &[("count", count.into()), ("unit", unit.into())]);
        largest_units(duration).map(part).collect::<Vec<_>>().join(" ")
    }

    pub(super) fn files(self) -> &'static [&'static str] {
        match self {
            Self::English => files_of!("en"),
            Self::German => files_of!("de"),
            Self::French => files_of!("fr"),
            Self::Spanish => files_of!("es"),
        }
    }

    fn bundle(self) -> &'static FluentBundle<FluentResource> {
        static BUNDLES: [OnceLock<FluentBundle<FluentResource>>; 4] = [const { OnceLock::new() }; 4];
        BUNDLES[self as usize].get_or_init(|| {
            let mut bundle = FluentBundle::new_concurrent(self.code().parse().into_iter().collect());
            // The marks are for right-to-left scripts, and would be copied along with an address.
            bundle.set_use_isolating(false);
            for file in self.files() {
                bundle.add_resource_overriding(FluentResource::try_new((*file).into()).unwrap_or_else(|(it, _)| it));
            }
            bundle
        })
    }
}
