//! The commands that print a way in. Standard output gets the secret alone, so that a script can pass it on.

use anyhow::Result;
use axum::http::Method;

use super::client::{Client, escaped};
use super::output::{show_qr_code, table, tell};
use crate::access::Email;
use crate::access::time::date_and_time;
use crate::access::wording::counted;
use crate::control::invitations::Withdrawn;
use crate::service::invitations::{InvitationView, NewInvitation};

pub fn path(email: &Email, rest: &str) -> String {
    format!("members/{}/{rest}", escaped(email))
}

pub async fn login_link(email: Email, client: &mut Client) -> Result<String> {
    let link: String = client.call(Method::POST, &path(&email, "links"), ()).await?;
    show_qr_code(&link);
    Ok(link)
}

pub async fn invite(email: Email, client: &mut Client) -> Result<String> {
    let NewInvitation { link, expires_at, is_new_member, warnings } =
        client.call(Method::POST, &path(&email, "invitations"), ()).await?;
    show_qr_code(&link);
    let lead = if is_new_member { format!("Added {email}. Give them") } else { format!("Give {email}") };
    tell(format_args!("{lead} this link, and nobody else. It works once, until {}.", date_and_time(expires_at)));
    warnings.iter().for_each(tell);
    Ok(link)
}

pub async fn withdraw(email: Email, client: &mut Client) -> Result<String> {
    let Withdrawn { invitations } = client.call(Method::DELETE, &path(&email, "invitations"), ()).await?;
    Ok(format!("Withdrew {}. {email} is still a member.", counted(invitations, "invitation")))
}

pub fn invitation_table(invitations: Vec<InvitationView>) -> String {
    let row = |it: InvitationView| [it.member.to_string(), date_and_time(it.created_at), date_and_time(it.expires_at)];
    table(["EMAIL", "MADE", "WORKS UNTIL"], invitations.into_iter().map(row))
}

pub async fn recovery_codes(email: Email, client: &mut Client) -> Result<String> {
    let codes: Vec<String> = client.call(Method::POST, &path(&email, "recovery-codes"), ()).await?;
    tell(format_args!(
        "Each code authorizes one address from the front page, once. Earlier codes of {email} no longer work.\n\
         Keep these away from this machine. They are not shown again."
    ));
    Ok(codes.join("\n"))
}
