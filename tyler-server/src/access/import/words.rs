//! The words by which files say yes, no, or not for long.

use std::collections::HashMap;
use std::sync::LazyLock;

use super::Purpose;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    /// The row is in force, whatever it does.
    On,
    Allow,
    Deny,
    Off,
}

impl Verdict {
    /// Whether a row with this is imported.
    pub fn serves(self, purpose: Purpose) -> bool {
        self != Self::Off && !self.opposes(purpose)
    }

    pub fn opposes(self, purpose: Purpose) -> bool {
        self == if purpose == Purpose::Blocks { Self::Allow } else { Self::Deny }
    }

    pub fn opposite(self) -> Self {
        match self {
            Self::Allow => Self::Deny,
            Self::Deny => Self::Allow,
            Self::On => Self::Off,
            Self::Off => Self::On,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sense {
    Says(Verdict),
    /// Settles a row only where a verdict is expected.
    Hints(Verdict),
    /// Also a name or an everyday word, as in `Block B`.
    MaySay(Verdict),
    /// Limits a row in time, or makes an exception.
    Limits,
    MayLimit,
    /// Limits a grant to some ports.
    Narrows,
    MayNarrow,
    /// After an everyday word, shows that it speaks of the row, as in `Block List` or `Left in May`.
    Subject,
}

const SENSES: [(Sense, &str); 15] = [
    (
        Sense::Says(Verdict::Allow),
        "allow allowed allowlist allowlisted whitelist whitelisted permit permitted accept accepted granted authorized \
         authorised approved ok bypass unblocked unbanned erlaubt autorisé permitido",
    ),
    (Sense::Hints(Verdict::Allow), "trusted"),
    (Sense::MaySay(Verdict::Allow), "pass grant trust white safe"),
    (Sense::Says(Verdict::On), "active enabled subscribed valid aktiv actif activo attivo ativo actief"),
    (
        Sense::MaySay(Verdict::On),
        "member owner manager admin administrator moderator user guest current live confirmed verified joined normal",
    ),
    (
        Sense::Says(Verdict::Deny),
        "deny denied denylist denylisted disallow disallowed blocked blocking blocks blocklist blocklisted blacklist \
         blacklisted blackhole blackholed banned bans banlist barred reject rejected dropped discard tarpit refuse refused \
         forbid forbidden prohibit prohibited exclude excluded exclusions unauthorized unauthorised untrusted unwanted \
         attacker attackers malicious hostile spammer spammers abuser abusers compromised quarantine quarantined nomatch \
         defer gesperrt sperren sperrliste verboten verweigert verweigern blockiert abgelehnt interdit interdits bloqué \
         bloqués bloquer banni bannis refusé refuser bloqueado bloqueada bloqueados bloquear denegado denegar prohibido \
         proibido banido negado bloccato vietato geblokkeerd geweigerd verboden blockerad zablokowany запрещено запрещен \
         заблокирован заблокирована 拒绝 禁止 拒否 封禁 黑名单 차단 ❌ ✗ ✘ ✖ 🚫 ⛔",
    ),
    (Sense::Hints(Verdict::Deny), "unreachable locked lockout suspension"),
    (Sense::MaySay(Verdict::Deny), "block ban drop bad evil black spam abuse"),
    (
        Sense::Says(Verdict::Off),
        "revoked expired lapsed ended disabled inactive deactivated suspended removed deleted unsubscribed terminated \
         cancelled canceled declined obsolete deprecated decommissioned unapproved unverified unconfirmed offboarded \
         deprovisioned formerly unused invalid resigned deceased dunno deaktiviert inaktiv abgelaufen gelöscht ausgetreten \
         gekündigt désactivé inactif expiré supprimé suspendu inactivo inactiva desactivado caducado suspendido inativo \
         inativa desativado suspenso inattivo disattivato sospeso inactief verlopen nieaktywny уволен уволена отключен \
         отключён неактивен удален 禁用 停用 离职 无效 無効 退職",
    ),
    (
        Sense::Hints(Verdict::Off),
        "not never dont cannot false former previous previously ex gone pending invited requested remove delete disable \
         revoke unsubscribe ignore archived retired closed bounced paused leaver leavers fired quit nicht kein keine ehemalig",
    ),
    (Sense::MaySay(Verdict::Off), "no off old was left waiting skip cleaned rem nein non nee"),
    (
        Sense::Limits,
        "except excluding unless until exp expire expires expiry expiration expiring temporary temporarily außer sauf \
         excepto hasta jusqu befristet",
    ),
    (Sense::MayLimit, "till til bis temp ends thru through"),
    (Sense::Narrows, "tcp udp dport proto eq ttl timeout weekdays"),
    (Sense::MayNarrow, "port ports only without today tomorrow tonight"),
];

const SUBJECTS: &str = "list lists ip ips address addresses range ranges network networks subnet subnets host hosts entry \
    entries rule rules ones email emails mail sender senders members users people staff employee employees colleague \
    colleagues contractor contractors customer customers tenant tenants account accounts company team access entry login \
    approval longer more bot bots actor actors guy guys traffic listed boarded the this these that it him her them all any \
    in on at by for from since after next last end ssh http https rdp monday tuesday wednesday thursday friday saturday \
    sunday january february march april may june july august september october november december";

pub fn sense(word: &str) -> Option<Sense> {
    static ALL: LazyLock<HashMap<&str, Sense>> = LazyLock::new(|| {
        let groups = SENSES.into_iter().chain([(Sense::Subject, SUBJECTS)]);
        groups.flat_map(|(sense, words)| words.split(' ').map(move |word| (word, sense))).collect()
    });
    ALL.get(word.trim_end_matches('\u{fe0f}').to_lowercase().as_str()).copied()
}

pub fn is_among(word: &str, words: &str) -> bool {
    words.split(' ').any(|known| known.eq_ignore_ascii_case(word))
}

/// Whether the numbers and months before this word are part of a postal address.
pub fn is_kind_of_street(word: &str) -> bool {
    is_among(word, "street st road rd avenue ave lane drive boulevard blvd square place court plaza broadway")
}

/// What a cell or rule says, if it is one word that leaves no doubt.
pub fn verdict(word: &str) -> Option<Verdict> {
    match sense(word)? {
        Sense::Says(verdict) => Some(verdict),
        _ => None,
    }
}

/// Likewise, where nothing but a verdict can stand.
pub fn expected_verdict(cell: &str) -> Option<Verdict> {
    let is_rank = |word: &&str| is_among(word, "primary workspace org single multi channel full regular");
    let word = match split(cell).split_last() {
        Some((role, ranks)) if !ranks.is_empty() && ranks.iter().all(is_rank) => role,
        _ => cell,
    };
    match (flag(cell), sense(word)) {
        (Some(is_set), _) => Some(if is_set { Verdict::On } else { Verdict::Off }),
        (_, Some(Sense::Says(verdict) | Sense::Hints(verdict) | Sense::MaySay(verdict))) => Some(verdict),
        _ => None,
    }
}

pub fn flag(cell: &str) -> Option<bool> {
    const YES: &str =
        "true yes y t on 1 ja oui sí sì wahr vrai verdadero verdadeiro vero waar prawda да истина 是 はい ✓ ✔ ✅";
    const NO: &str =
        "false no n f off 0 nein non nee nej nei nie não nao falsch faux falso onwaar falskt fałsz нет ложь 否 いいえ";
    static ALL: LazyLock<HashMap<&str, bool>> = LazyLock::new(|| {
        YES.split(' ').map(|word| (word, true)).chain(NO.split(' ').map(|word| (word, false))).collect()
    });
    ALL.get(cell.to_lowercase().as_str()).copied()
}

/// Runs of letters and digits, also split as in `accountEnabled`, and each symbol beyond ASCII.
pub fn split(text: &str) -> Vec<&str> {
    let (mut words, mut start, mut last) = (Vec::new(), 0, ' ');
    for (at, c) in text.char_indices().chain([(text.len(), ' ')]) {
        if !c.is_alphanumeric() || !last.is_alphanumeric() || (last.is_lowercase() && c.is_uppercase()) {
            let is_word = last.is_alphanumeric() || !(last.is_ascii() || last.is_whitespace());
            words.extend(is_word.then(|| &text[start..at]));
            start = at;
        }
        last = c;
    }
    words
}
