package example.orders;

import java.util.List;
import org.springframework.data.domain.PageRequest;
import org.springframework.data.domain.Sort;
import org.springframework.stereotype.Service;
import org.springframework.transaction.annotation.Transactional;

@Service
class Reports {
  private final PurchaseRepository purchases;

  Reports(PurchaseRepository purchases) {
    this.purchases = purchases;
  }

  /** One query, by an entity graph. The label keeps it off replicas, which may be behind. */
  @Transactional(readOnly = true, label = "txcoord:primary")
  public int itemsBoughtBy(String customer) {
    return itemsIn(purchases.findByCustomer(customer));
  }

  /** One more query for each purchase, which the trace points out. */
  @Transactional(readOnly = true)
  public int itemsOnPage(int page, int size) {
    return itemsIn(purchases.findAll(PageRequest.of(page, size, Sort.by("id"))).getContent());
  }

  private static int itemsIn(List<Purchase> some) {
    return some.stream()
        .flatMap(purchase -> purchase.lines.stream())
        .mapToInt(line -> line.count)
        .sum();
  }
}
