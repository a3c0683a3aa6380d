//! When to order a certificate, and when to ask for advice. There is no I/O here and no clock.

use serde::{Deserialize, Serialize};

use crate::access::time::{DAY, HOUR, MINUTE, Seconds};
use crate::config::acme::Settings;
use crate::outbound::acme::{Certificate, Failure, Window};

/// Let's Encrypt allows a name this many failed validations in an hour.
const FAILED_ORDERS_AN_HOUR: usize = 5;
/// After each failed order in a row. The first hour has three, which leaves two for an admin's reload.
const WAITS_AFTER_ORDERS: [Seconds; 6] = [MINUTE, 10 * MINUTE, HOUR, 2 * HOUR, 4 * HOUR, 6 * HOUR];
/// An attempt that places no order counts against no limit. Its wait doubles from this to an hour.
const FIRST_WAIT: Seconds = 5;
const USUAL_ADVICE_INTERVAL: Seconds = 6 * HOUR;

/// How far an attempt came.
#[derive(Clone, Copy, PartialEq)]
pub enum Stage {
    BeforeOrder,
    Ordered,
}

/// This is stored, so that a restart shortens no wait.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Schedule {
    // The settings that the rest is about.
    directory: String,
    names: Vec<String>,
    email: Option<String>,
    /// When the latest orders failed, the last one last.
    failed_orders: Vec<Seconds>,
    setback: Option<Setback>,
    advice: Option<Advice>,
}

/// The attempts that have failed in a row.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
struct Setback {
    attempts: u32,
    orders: usize,
    // Of the last one.
    at: Seconds,
    reason: String,
    wait: Seconds,
    retry_after: Seconds,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct Advice {
    /// The certificate's id.
    about: String,
    window: Option<Window>,
    /// The random moment in that window.
    renew_at: Option<Seconds>,
    asked_at: Seconds,
    interval: Seconds,
}

impl Schedule {
    /// New settings may be the remedy, so they end the wait, as far as the authority's limits are not the same ones.
    pub fn follow_settings(&mut self, settings: &Settings) {
        let email = settings.email.as_ref().map(ToString::to_string);
        if self.directory != settings.directory {
            *self = Self::default();
        } else if self.names != settings.names {
            self.setback = None;
        } else if let Some(setback) = self.setback.as_mut().filter(|_| self.email != email) {
            setback.wait = 0;
        }
        (self.directory, self.names, self.email) = (settings.directory.clone(), settings.names.clone(), email);
    }

    /// Nothing has happened in the future, so a clock that is set back prolongs no wait by more than its length.
    pub fn follow_clock(&mut self, now: Seconds) {
        let setback = self.setback.iter_mut().map(|setback| &mut setback.at);
        let advice = self.advice.iter_mut().map(|advice| &mut advice.asked_at);
        self.failed_orders.iter_mut().chain(setback).chain(advice).for_each(|at| *at = now.min(*at));
    }

    pub fn error(&self) -> Option<&str> {
        self.setback.as_ref().map(|setback| setback.reason.as_str())
    }

    pub fn fail(&mut self, stage: Stage, Failure { reason, retry_after }: Failure, now: Seconds) {
        let Setback { attempts, mut orders, .. } = self.setback.take().unwrap_or_default();
        let mut wait = (FIRST_WAIT << attempts.min(10)).min(HOUR);
        if stage == Stage::Ordered {
            wait = WAITS_AFTER_ORDERS[orders.min(WAITS_AFTER_ORDERS.len() - 1)];
            orders = orders.saturating_add(1);
            self.failed_orders.push(now);
            self.failed_orders.drain(..self.failed_orders.len().saturating_sub(FAILED_ORDERS_AN_HOUR));
        }
        self.setback =
            Some(Setback { attempts: attempts.saturating_add(1), orders, at: now, reason, wait, retry_after });
    }

    /// No certificate is needed for now.
    pub fn settle(&mut self) {
        self.setback = None;
    }

    /// The earliest time for an attempt. One that an admin urges waits only for the authority's limits.
    pub fn allowed_at(&self, is_urged: bool) -> Seconds {
        let oldest_counted = self.failed_orders.iter().rev().nth(FAILED_ORDERS_AN_HOUR - 1);
        let after_setback = self.setback.as_ref().map_or(0, |setback| {
            setback.at.saturating_add(setback.retry_after.max(if is_urged { 0 } else { setback.wait }))
        });
        oldest_counted.map_or(0, |at| at.saturating_add(HOUR + 1)).max(after_setback)
    }

    /// When the authority advises, or else once two thirds of the lifetime have passed.
    pub fn renewal_at(&self, certificate: &Certificate, now: Seconds) -> Seconds {
        let Certificate { starts_at, expires_at, .. } = *certificate;
        let lifetime = expires_at.saturating_sub(starts_at);
        // Under a clock that is far ahead, or advice that is always "now", each new certificate is due at once. The
        // pause keeps that within Let's Encrypt's five a week, from which renewals on its advice are exempt.
        let (due, pause) = match self.advice_on(certificate).and_then(|advice| advice.renew_at) {
            Some(advised) => (advised.min(expires_at - lifetime / 10), (lifetime / 100).min(6 * HOUR)),
            None => (expires_at - lifetime / 3, (lifetime / 3).min(2 * DAY)),
        };
        let obtained_at = Some(certificate.issued.obtained_at).filter(|at| *at <= now);
        due.max(obtained_at.map_or(0, |at| at + pause.max(1)))
    }

    pub fn wants_advice(&self, certificate: &Certificate, is_urged: bool, now: Seconds) -> bool {
        let is_stale = |advice: &Advice| is_urged || advice.asked_at.saturating_add(advice.interval) <= now;
        certificate.id.is_some() && now < certificate.expires_at && self.advice_on(certificate).is_none_or(is_stale)
    }

    /// Without a window the earlier one stands. `dice` picks the moment in a new one.
    pub fn advise(
        &mut self,
        certificate: &Certificate,
        window: Option<Window>,
        wait: Seconds,
        dice: u64,
        now: Seconds,
    ) {
        let Some(about) = certificate.id.as_ref().map(ToString::to_string) else { return };
        let earlier = self.advice_on(certificate).map_or((None, None), |advice| (advice.window, advice.renew_at));
        let (window, renew_at) = match window.filter(|_| window != earlier.0) {
            Some(Window { start, end }) => (window, Some(start + dice % end.saturating_sub(start).max(1))),
            None => earlier,
        };
        let interval = if wait == 0 { USUAL_ADVICE_INTERVAL } else { wait.clamp(MINUTE, DAY) };
        self.advice = Some(Advice { about, window, renew_at, asked_at: now, interval });
    }

    fn advice_on(&self, certificate: &Certificate) -> Option<&Advice> {
        let id = certificate.id.as_ref()?.to_string();
        self.advice.as_ref().filter(|advice| advice.about == id)
    }
}
