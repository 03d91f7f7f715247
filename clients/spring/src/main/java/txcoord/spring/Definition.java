package txcoord.spring;

import java.sql.Connection;
import java.sql.PreparedStatement;
import java.sql.ResultSet;
import java.sql.SQLException;
import java.sql.Statement;
import java.util.Collection;
import java.util.List;

/** The arguments of {@code txcoord.scope}. */
record Definition(
    String parent,
    String propagation,
    String name,
    long timeoutMillis,
    Collection<String> labels,
    String idempotencyKey,
    String traceparent) {

  /** A label that keeps a read-only transaction off the replicas. */
  private static final String PRIMARY_LABEL = "txcoord:primary";

  private static final String SQL =
      "SELECT txcoord.scope(?, ?, ?, ?, ?, ?, ?, ?); SELECT txcoord.kind();"
          + " SELECT txcoord.scope_id(); SELECT txcoord.transaction_id()";

  /** What txcoord answers. The kind is new, joined, savepoint or none. */
  record Opened(String context, String kind, String id, String transactionId) {}

  static Definition of(String parent, String propagation, String name, String traceparent) {
    return new Definition(parent, propagation, name, 0, List.of(), null, traceparent);
  }

  /** Makes the connection's next transaction block this scope, in one round trip. */
  Opened open(Connection connection) throws SQLException {
    try (PreparedStatement statement = connection.prepareStatement(SQL)) {
      statement.setString(1, parent);
      statement.setString(2, propagation);
      statement.setString(3, name);
      statement.setLong(4, timeoutMillis);
      statement.setArray(5, connection.createArrayOf("text", labels.toArray(String[]::new)));
      statement.setString(6, idempotencyKey);
      statement.setString(7, traceparent);
      statement.setBoolean(8, labels.contains(PRIMARY_LABEL));
      statement.execute();
      return new Opened(next(statement), next(statement), next(statement), next(statement));
    }
  }

  private static String next(Statement statement) throws SQLException {
    ResultSet row = statement.getResultSet();
    row.next();
    String value = row.getString(1);
    statement.getMoreResults();
    return value;
  }
}
