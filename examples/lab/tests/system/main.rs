//! Both real programs, on lab hosts, judged by real packets. One binary, because linking is slow.

mod approval;
mod backup;
mod blocks;
mod browser;
mod commands;
mod demo;
mod firewall;
mod host_firewall;
mod hostile;
mod hosts;
mod lab;
mod legacy;
mod mail;
mod mail_apis;
mod operators;
mod other_enforcers;
mod outages;
mod proxies;
mod recipe;
mod repair;
mod rotation;
mod scene;
mod setup;
mod sign_in;
mod sso;
mod tls;
