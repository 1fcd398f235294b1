//! The API's routes for groups and channels. Their messages go by the same routes as a contact's.

use aot_client::{Channel, Client, Conversation, Group, Member};
use axum::extract::{Path, State};
use axum::routing::{delete, get, post};
use axum::{Json, Router};
use serde::Deserialize;
use serde_json::{Value, json};

use super::forms::{About, Fields, Params, Reply};

#[derive(Deserialize)]
struct AboutGroup {
    group: String,
}

#[derive(Deserialize)]
struct AboutMember {
    group: String,
    member: String,
}

#[derive(Deserialize)]
struct AboutChannel {
    channel: String,
    #[serde(default)]
    with_network: bool,
}

#[derive(Deserialize)]
struct NewGroup {
    name: String,
    #[serde(rename = "as")]
    own_name: String,
}

#[derive(Deserialize)]
struct NewChannel {
    name: String,
    link: Option<String>,
}

pub(super) fn routes() -> Router<Client> {
    Router::new()
        .route("/api/conversation", get(conversation))
        .route(
            "/api/groups",
            get(async |State(client): State<Client>| Reply::Ok(Json(client.groups().await?)))
                .post(create_group),
        )
        .route("/api/group", get(group).delete(leave_group))
        .route("/api/group/members", get(members).post(add_member).delete(remove_member))
        .route(
            "/api/group-requests",
            get(async |State(client): State<Client>| Reply::Ok(Json(client.group_requests().await?))),
        )
        .route("/api/group-requests/{id}", post(accept).delete(refuse))
        .route(
            "/api/channels",
            get(async |State(client): State<Client>| Reply::Ok(Json(client.channels().await?)))
                .post(add_channel),
        )
        .route("/api/channel", delete(remove_channel))
        .route("/api/channel/link", get(link))
}

async fn conversation(State(client): State<Client>, Params(about): Params<About>) -> Reply<Conversation> {
    Ok(Json(client.conversation(&about.contact).await?))
}

async fn create_group(State(client): State<Client>, Fields(new): Fields<NewGroup>) -> Reply<Group> {
    Ok(Json(client.create_group(&new.name, &new.own_name).await?))
}

async fn group(State(client): State<Client>, Params(about): Params<AboutGroup>) -> Reply<Group> {
    Ok(Json(client.group(&about.group).await?))
}

async fn leave_group(State(client): State<Client>, Params(about): Params<AboutGroup>) -> Reply<()> {
    Ok(Json(client.leave_group(&about.group).await?))
}

async fn members(State(client): State<Client>, Params(about): Params<AboutGroup>) -> Reply<Vec<Member>> {
    Ok(Json(client.members(&about.group).await?))
}

async fn add_member(
    State(client): State<Client>,
    Params(about): Params<AboutGroup>,
    Fields(new): Fields<About>,
) -> Reply<Member> {
    Ok(Json(client.add_member(&about.group, &new.contact).await?))
}

async fn remove_member(State(client): State<Client>, Params(about): Params<AboutMember>) -> Reply<()> {
    Ok(Json(client.remove_member(&about.group, &about.member).await?))
}

async fn accept(
    State(client): State<Client>,
    Path(id): Path<String>,
    Fields(new): Fields<NewGroup>,
) -> Reply<Group> {
    Ok(Json(client.accept_group(&id, &new.name, &new.own_name).await?))
}

async fn refuse(State(client): State<Client>, Path(id): Path<String>) -> Reply<()> {
    Ok(Json(client.refuse_group(&id).await?))
}

async fn add_channel(State(client): State<Client>, Fields(new): Fields<NewChannel>) -> Reply<Channel> {
    Ok(Json(match new.link {
        Some(link) => client.follow_channel(&new.name, &link).await?,
        None => client.create_channel(&new.name).await?,
    }))
}

async fn remove_channel(State(client): State<Client>, Params(about): Params<AboutChannel>) -> Reply<()> {
    Ok(Json(client.remove_channel(&about.channel).await?))
}

async fn link(State(client): State<Client>, Params(about): Params<AboutChannel>) -> Reply<Value> {
    let AboutChannel { channel, with_network } = about;
    let link = if with_network {
        client.channel_link_with_network(&channel).await?
    } else {
        client.channel_link(&channel).await?
    };
    Ok(Json(json!({ "link": link })))
}
