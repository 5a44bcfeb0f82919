# yaml-language-server: $schema=../../../policy.schema.json
version: 2
roles:
  viewer:
    permissions:
      projects: [read]
      usage: [read]
  editor:
    inherits: [viewer]
    permissions:
      projects: [create]
  admin:
    inherits: [editor]
    permissions:
      keys: [create, delete]
  support:
    inherits: [admin]
    deny:
      permissions:
        keys: [create] # Staff may revoke a customer's key, but never hold one.
# An id starts with the name of its issuer in combineIssuers.
users:
  customers:ann:
    tenants:
      customers:acme: [admin]
      customers:globex: [viewer]
  staff:sam:
    roles: [support] # Global: it counts in every tenant.
