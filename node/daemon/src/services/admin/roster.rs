//! Changes to the roster. Each returns once it is stored here.

use crate::members::not_a_member;
use crate::names;
use crate::services::{confirm, status::waits_for};
use crate::shell::Handle;
use snaptree_core::{CallId, Core, Departure};
use snaptree_proto::v1 as pb;
use tonic::Status;
use unicode_normalization::UnicodeNormalization;

async fn change<T>(
    shell: &Handle,
    change: impl FnOnce(&mut Core) -> Result<(T, CallId), String>,
) -> Result<T, Status> {
    let changed =
        shell.change(|shell| change(&mut shell.core).map(|(it, call)| (it, shell.stored(call))));
    let (outcome, stored) = changed.map_err(Status::failed_precondition)?;
    confirm(stored).await.map(|()| outcome)
}

pub async fn add(shell: &Handle, name: &str) -> Result<pb::AddMemberResponse, Status> {
    // As a config's names are.
    let name = String::from_iter(name.nfc());
    names::check(&name).map_err(Status::invalid_argument)?;
    let existed = shell.peek(|shell| shell.core.members().id(&name).is_some());
    let counter = change(shell, |core| core.add_member(&name)).await?;
    Ok(pb::AddMemberResponse { counter, existed })
}

pub async fn remove(shell: &Handle, name: &str) -> Result<(), Status> {
    let members = shell.peek(|shell| shell.core.members().clone());
    let id =
        (members.listed(name)).ok_or_else(|| Status::not_found(not_a_member(&members, name)))?;
    change(shell, |core| core.remove_member(id).map(|call| ((), call))).await
}

pub async fn leave(shell: &Handle, is_leaving: bool) -> Result<pb::LeaveResponse, Status> {
    change(shell, |core| {
        core.set_leaving(is_leaving).map(|call| ((), call))
    })
    .await?;
    let departure = shell.peek(|shell| shell.core.departure());
    Ok(pb::LeaveResponse {
        done: departure == Departure::Gone,
        waits_for: waits_for(departure),
    })
}
