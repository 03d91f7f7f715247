package example.orders;

import jakarta.persistence.EntityManager;
import java.util.List;
import java.util.function.UnaryOperator;
import javax.sql.DataSource;
import org.springframework.beans.factory.annotation.Qualifier;
import org.springframework.dao.ConcurrencyFailureException;
import org.springframework.http.HttpStatus;
import org.springframework.jdbc.core.JdbcTemplate;
import org.springframework.resilience.annotation.Retryable;
import org.springframework.stereotype.Service;
import org.springframework.transaction.annotation.Transactional;
import org.springframework.web.bind.annotation.ResponseStatus;

/** Nothing here names txcoord. */
@Service
class Orders {
  private static final int CREDIT_LIMIT = 10;
  private static final int BATCH_SIZE = 50;

  private final PurchaseRepository purchases;
  private final EntityManager entities;
  private final Inventory inventory;
  private final Audit audit;
  private final JdbcTemplate billing;

  Orders(
      PurchaseRepository purchases,
      EntityManager entities,
      Inventory inventory,
      Audit audit,
      @Qualifier("billing") DataSource billing) {
    this.purchases = purchases;
    this.entities = entities;
    this.inventory = inventory;
    this.audit = audit;
    this.billing = new JdbcTemplate(billing);
  }

  @ResponseStatus(HttpStatus.PAYMENT_REQUIRED)
  static class Declined extends RuntimeException {
    private static final long serialVersionUID = 1;
  }

  /** One transaction, over two services and two databases. */
  @Transactional
  public long place(String customer, String item, int count) {
    audit.record(customer + " asked for " + count + " of " + item);
    Purchase purchase = purchases.save(Purchase.of(customer, item, count));
    billing.update("insert into invoice values (?, ?)", customer, count);
    inventory.reserve(item, count);
    if (count > CREDIT_LIMIT) {
      throw new Declined();
    }
    return purchase.id;
  }

  @Retryable(includes = ConcurrencyFailureException.class, delay = 10)
  @Transactional
  public void editNote(long id, UnaryOperator<String> edit) {
    Purchase purchase = purchases.findById(id).orElseThrow();
    purchase.note = edit.apply(purchase.note);
  }

  @Transactional
  public void load(List<Purchase> many) {
    for (int index = 0; index < many.size(); index++) {
      entities.persist(many.get(index));
      if ((index + 1) % BATCH_SIZE == 0) {
        entities.flush();
        entities.clear();
      }
    }
  }
}
