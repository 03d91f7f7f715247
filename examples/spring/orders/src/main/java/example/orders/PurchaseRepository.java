package example.orders;

import java.util.List;
import org.springframework.data.jpa.repository.EntityGraph;
import org.springframework.data.jpa.repository.JpaRepository;

interface PurchaseRepository extends JpaRepository<Purchase, Long> {
  @EntityGraph(attributePaths = "lines")
  List<Purchase> findByCustomer(String customer);
}
