//! Both real programs, on lab hosts, judged by real packets. One binary, because linking is slow.

mod browser;
mod commands;
mod demo;
mod firewall;
mod host_firewall;
mod hostile;
mod hosts;
mod lab;
mod mail;
mod operators;
mod outages;
mod proxies;
mod recipe;
mod rotation;
mod repair;
mod scene;
mod sign_in;
mod tls;
